"""Keeps the module, class and function names of earlier releases working.

`MOVED` is the one table of old names, and an import hook applies it. No other module needs a line for this,
and the project itself uses only the new names.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# The key is a module. The value lists the modules that now hold its names, and `Old=New` for each name that
# changed. `Class.old=new` is a renamed method or attribute, under the class's present module and name.
MOVED = {
    "buffer.bundle": "Contents=BundleContents",
    "buffer.data_folder": "aside_name=damaged_file_path",
    "buffer.files": "buffer.data_folder",
    "buffer.frames": "Settings=FrameSettings",
    "buffer.frames_file": "Tail=FramesFile",
    "buffer.logbook": "Logbook.set_aside=rename_damaged",
    "buffer.salvage": "copy_what_reads=copy_readable_rows",
    "buffer.scrub": "is_whole=is_record_intact read_through=check_records",
    "buffer.store": "Row=JournalRow",
    "buffer.tail": "buffer.frames_file",
    "central.alarms.episodes": "central.alarms.from_hours silence=silence_episodes "
    "NO_HOURS=UNREADABLE_HOURS_KEY FROM_HOURS=KINDS_FROM_HOURS",
    "central.alarms.sending": "Service=NotificationService",
    "central.alarms.service": "Watch=AlarmService AlarmService.turn=check_and_send",
    "central.alarms.settings": "Limits=AlarmLimits",
    "central.alarms.state": "Message=Notification State=NotificationState",
    "central.alarms.watch": "central.alarms.service",
    "central.arrays": "latest=last_true_index lasting=longer_than",
    "central.calculating.arithmetic": "central.arrays config.numbers known=none_if_nan "
    "bridged=interpolate_gaps TIE=TIE_TOLERANCE",
    "central.calculating.choices": "chosen=applicable_choices READINGS=INTERPRETATIONS",
    "central.calculating.doubts": "central.calculating.instrument_findings spell_finding=anomaly_finding",
    "central.calculating.fates": "central.calculating.hour_status Fate=HourStatus Fates=HourStatuses "
    "count_fates=count_statuses fate_keys=status_keys",
    "central.calculating.hindsight": "central.calculating.correction_impact Review=CorrectionImpact "
    "review=correction_impact reported=closing_result",
    "central.calculating.instrument_findings": "answered=apply_answers",
    "central.calculating.operation": "central.operation",
    "central.calculating.ranges": "Range=PermittedRange History=HistoricalRanges "
    "fates_of_history=statuses_of_history outside_and_unproven=out_of_range_and_incomplete "
    "MOST_ABNORMAL=MAX_ABNORMAL_CAMPAIGNS",
    "central.calculating.result": "Calculation.stakes=sensitivities Combined=CombinedCalculation",
    "central.calculating.sensitivities": "Sensitivities.resting_t=dependent_t "
    "Sensitivities.weighed=with_affected_tonnes",
    "central.calculating.stakes": "central.calculating.sensitivities Stakes=Sensitivities",
    "central.calculating.timeline": "central.hours.prepared central.hours.preparation central.plant.names "
    "Timeline=PreparedHours lay_out=prepare_hours",
    "central.collecting.alarm_reader": "AlarmReader.lasting=open_alarms "
    "AlarmReader.is_stated=gateway_lists_alarms AlarmRecord.states_alarms=lists_alarms",
    "central.collecting.aside": "central.collecting.quarantine",
    "central.collecting.certificates": "Issued=IssuedCertificate",
    "central.collecting.chain": "Link=ChainLink Chain=JournalChain",
    "central.collecting.collector": "Collector.fates=outcomes",
    "central.collecting.contents": "Part=SampleSubset Function=CalibrationFunction "
    "ChannelFigures=ChannelContent Hourly=HourlyContent Follows=PreviousJournal Filing=RecordIndex "
    "HourlyContent.place=block_context filing_of=index_of",
    "central.collecting.fault_evidence": "Evidence=RecoveryEvidence",
    "central.collecting.gateways": "Key=GatewayKey Sighting=JournalSighting UntrustedJournal=JournalSighting",
    "central.collecting.intake": "Intake.fates=outcomes Intake.forked=conflicting "
    "Intake.to_answer=receipts_due Fate=MessageOutcome",
    "central.collecting.joining": "Joiner=PartJoiner",
    "central.collecting.journal_reading": "Places=RecordIds",
    "central.collecting.quarantine": "SetAside=QuarantinedMessage set_aside=quarantined_messages "
    "MAX_REJECTED_A_GATEWAY=MAX_REJECTED_PER_GATEWAY MAX_SIGHTINGS_A_GATEWAY=MAX_SIGHTINGS_PER_GATEWAY",
    "central.collecting.seals": "Break=ChainBreak broken_seals=breaks_in_journal "
    "broken_rules=settings_and_logbook_breaks",
    "central.collecting.settings": "General=GeneralSettings",
    "central.collecting.status": "SpellStatus=AnomalyStatus",
    "central.collector": "central.collecting.collector",
    "central.corrections.entries": "Reported=ClosedResult Correction.meets=overlaps "
    "CORRECTING=CORRECTING_KINDS",
    "central.corrections.ledger": "central.corrections.log",
    "central.corrections.log": "Ledger=CorrectionsLog read_ledger=read_corrections_log "
    "standing_entry=entry_to_withdraw",
    "central.crosscheck.calibrations": "sort_out_calibrations=match_calibrations",
    "central.crosscheck.check": "_spells=_search",
    "central.crosscheck.flatline_and_spike": "evened_out=mean_load_over_totals "
    "spread_hours=hours_from_totals",
    "central.crosscheck.levels": "Tracker=LevelTracker",
    "central.crosscheck.load": "Changes=LoadChanges agreed_load=estimate_load",
    "central.crosscheck.physics": "central.plant.names central.operation Instrument=InstrumentModel "
    "PEDESTALS=NOISE_OFFSETS",
    "central.crosscheck.readings": "Readings=SteadyReadings",
    "central.crosscheck.series": "central.arrays",
    "central.crosscheck.signs": "central.crosscheck.flatline_and_spike",
    "central.crosscheck.spells": "central.anomalies Spell=Anomaly",
    "central.database_url": "central.store.url",
    "central.example": "central.plant.example",
    "central.hours": "central.hours.values central.plant.names central.methodologies",
    "central.hours.assembly": "Assembly=HoursAssembler",
    "central.hours.assumed_plant": "central.methodologies ASSUMED_METHOD=DAILY_METHOD",
    "central.hours.basis": "settle_bases=convert_bases",
    "central.hours.file_table": "Array=FieldArray HoursTable.understood=read_report "
    "HoursTable.steps_of=timed_values",
    "central.hours.flags": "LOST_TO_CHECK=OUT_OF_CONTROL_REASON",
    "central.hours.layers": "central.hours.scenarios Layers=CorrectionScenarios",
    "central.hours.mending": "",
    "central.hours.mending.changes": "central.hours.reprocessing.changes Wiring=ChannelDependencies",
    "central.hours.mending.from_means": "central.hours.reprocessing.from_means Line=LinearChange",
    "central.hours.mending.from_samples": "central.hours.reprocessing.from_samples",
    "central.hours.mending.logbook": "central.hours.reprocessing.logbook Held=CalibrationInterval "
    "Failure=OutOfControlInterval",
    "central.hours.mending.mender": "central.hours.reprocessing.reprocessor Mender=RecordReprocessor",
    "central.hours.mending.names": "central.hours.reprocessing.channel_names Names=ChannelNames",
    "central.hours.mending.remarks": "central.hours.reprocessing.remarks",
    "central.hours.prepared": "PreparedHours.spread=on_grid PreparedHours.long=long_gaps "
    "PreparedHours.unnamed=imported_without_system",
    "central.hours.reprocessing.changes": "ChannelDependencies.twins=on_same_register",
    "central.hours.reprocessing.findings": "remarks_of=reprocessing_findings",
    "central.hours.reprocessing.from_means": "LinearChange.between=in_other_unit LinearChange.at=apply_to",
    "central.hours.reprocessing.from_samples": "Reworked=RecalculatedPeriod rework=recalculate_from_samples",
    "central.hours.reprocessing.logbook": "Logbook=LogbookIntervals "
    "LogbookIntervals.held=calibration_intervals LogbookIntervals.knows=has_entry_for "
    "LogbookIntervals.stated=functions_for_report CalibrationInterval.stated=for_report",
    "central.hours.reprocessing.remarks": "central.hours.reprocessing.findings",
    "central.hours.reprocessing.reprocessor": "RecordReprocessor.mend=reprocess "
    "RecordReprocessor.following=affected_names rework=recalculate_from_samples",
    "central.hours.scenarios": "CorrectionScenarios.patches=scenarios_without",
    "central.hours.stored.basis": "central.hours.basis",
    "central.hours.stored.columns": "central.hours.superseded Cell=HourValue Column=HourColumn "
    "Series=HourSeries HourColumn.came_by=has_provenance some_hours=describe_hours "
    "about_hours=finding_about_hours",
    "central.hours.stored.history": "central.hours.stored.imported central.hours.superseded",
    "central.hours.stored.measured": "Measured=MeasuredHours BLIND=NOTHING_READ",
    "central.hours.stored.periods": "central.hours.stored.records Period=StoredRecord "
    "PeriodReader=RecordReader",
    "central.hours.stored.production": "spread_production=distribute_production "
    "idle_hours=zero_production_hours stop_idle_hours=stop_zero_production_hours",
    "central.hours.stored.records": "RecordReader.doubts=problems",
    "central.hours.stored.short_periods": "Steps=ShortPeriods",
    "central.hours.stored.sums": "Sums=WeightedSums WeightedSums.floors=lower_bounds NO_SPREAD=NO_SCATTER "
    "spread_of=scatter_of spread=combined_scatter",
    "central.hours.values": "Hours.came_by=has_provenance FLAGS_OF_NAMES=INSTRUMENT_FLAGS",
    "central.hours_file": "central.hours.from_file",
    "central.imports.averaging": "Steps=TimedValues",
    "central.imports.hourly": "Hourly=HourlyMeans",
    "central.imports.ledger": "central.imports.log",
    "central.imports.log": "Imported=ImportsInForce",
    "central.imports.sheet": "Sheet=ImportSheet ImportSheet.check_apart=check_no_overlap",
    "central.imports.spans": "Timing=RowDuration",
    "central.imports.values": "Value=ImportedValue",
    "central.methods.am0034.baseline": "judge_baseline=evaluate_baseline "
    "MOST_OUT_OF_RANGE=MAX_OUT_OF_RANGE_SHARE",
    "central.methods.am0034.calculation": "Am0034Calculation.stakes=sensitivities",
    "central.methods.am0034.credits": "as_stated=rounded_factor",
    "central.methods.am0034.hourly": "HourlyShares.stakes=sensitivities",
    "central.methods.am0034.measurement": "Measured=MeasuredCampaign Measurer=CampaignMeasurer "
    "thinness_findings=insufficient_data_findings",
    "central.methods.am0034.page": "am0034_account=am0034_section",
    "central.methods.am0034.results": "Year=Am0034Year",
    "central.methods.am0051.calculation": "Am0051Calculation.stakes=sensitivities Hourly=Am0051Hours",
    "central.methods.am0051.gaps": "Filling=GapFilling",
    "central.methods.am0051.page": "am0051_account=am0051_section",
    "central.methods.am0051.procedures": "Terms=HourlyTerms Totals=ProcedureTotals",
    "central.methods.am0051.results": "Year=Am0051Year Gap=Am0051Gap",
    "central.methods.arithmetic": "central.calculating.arithmetic",
    "central.methods.calculate": "central.calculating.calculate",
    "central.methods.choices": "central.calculating.choices",
    "central.methods.estimates": "central.methods.am0034.estimate central.methods.am0051.estimate",
    "central.methods.eu_ets.air": "Air=AirFlows air_of=total_air_flows",
    "central.methods.eu_ets.calculation": "central.methods.eu_ets.columns "
    "EuEtsCalculation.stakes=sensitivities",
    "central.methods.eu_ets.columns": "Hourly=EuEtsHours Workings=IntermediateValues",
    "central.methods.eu_ets.definition": "Change=ReportedChange",
    "central.methods.eu_ets.equations": "MOST_ESTIMATED_AIR=MAX_ESTIMATED_AIR_SHARE",
    "central.methods.eu_ets.gaps": "validated=describe_and_validate_substitutes "
    "notifications=notification_findings surrogate_findings=low_import_findings",
    "central.methods.eu_ets.page": "eu_ets_account=eu_ets_section",
    "central.methods.eu_ets.results": "Year=EuEtsYear Gap=DataGap",
    "central.methods.eu_ets.substitutes": "Basis=SubstituteSet Filled=FilledValues "
    "FlowOffer=FlowCandidate bases=yearly_substitute_sets concentrations=fill_concentrations "
    "flow_offer=flow_candidate flows=fill_flows",
    "central.methods.eu_ets.workings": "central.methods.eu_ets.columns",
    "central.methods.eu_ets.years": "year_of=year_result",
    "central.methods.fates": "central.calculating.fates",
    "central.methods.findings": "central.findings",
    "central.methods.gauzes": "central.calculating.gauzes",
    "central.methods.ranges": "central.calculating.ranges",
    "central.methods.result": "central.calculating.result",
    "central.methods.timeline": "central.calculating.timeline central.calculating.data_findings",
    "central.operation": "Operation.revived=overruled_stops Operation.halted=inferred_stops",
    "central.plant": "central.plant.model central.plant.kinds central.methods.am0034.definition "
    "central.methods.am0051.definition central.methods.eu_ets.definition",
    "central.plant.cross_checks": "Change=PlantChange",
    "central.plant.kinds": "central.plant.value_types",
    "central.plant.model": "General=PlantDetails",
    "central.plant.value_types": "Table=PlantTable Period=DateRange",
    "central.plant_file": "central.plant.file",
    "central.recalculation.blocks": "Run=FrameGroup runs_of=frame_groups_of",
    "central.recalculation.parallel": "in_order=map_in_parallel",
    "central.recalculation.record_values": "figures_of=recalculated_members UNREADABLE=MALFORMED_DATA_ERRORS",
    "central.recalculation.site": "Input=FormulaInput Derived=DerivedChannel Sites=SiteCache "
    "Site.sameness=continuity_key Site.no_values=no_value_codes Site.least_coverage=min_coverage_of",
    "central.recalculation.traces": "Trace=ChannelTrace top_of=top_of_range",
    "central.recalculation.units": "spelt=standard_spelling",
    "central.recount": "central.recalculation",
    "central.recount.blocks": "central.recalculation.blocks",
    "central.recount.figures": "central.recalculation.record_values",
    "central.recount.formulas": "central.recalculation.formulas",
    "central.recount.parallel": "central.recalculation.parallel",
    "central.recount.samples": "central.recalculation.samples",
    "central.recount.site": "central.recalculation.site",
    "central.recount.totalisers": "central.recalculation.totalisers",
    "central.recount.traces": "central.recalculation.traces",
    "central.recount.units": "central.recalculation.units",
    "central.reports.am0034_hours_sheet": "central.methods.am0034.hours_sheet",
    "central.reports.am0034_page": "central.methods.am0034.page",
    "central.reports.am0034_sheets": "central.methods.am0034.sheets",
    "central.reports.am0034_validity_sheets": "central.methods.am0034.validity_sheets",
    "central.reports.am0051_page": "central.methods.am0051.page",
    "central.reports.am0051_sheets": "central.methods.am0051.sheets",
    "central.reports.audit_trail": "Part=AuditTrailSection trail=audit_trail_sections "
    "trail_lines=audit_trail_lines",
    "central.reports.common_sheets": "each=attribute_values fate_formula=status_formula",
    "central.reports.eu_ets_page": "central.methods.eu_ets.page",
    "central.reports.eu_ets_sheets": "central.methods.eu_ets.sheets",
    "central.reports.files": "write_fates=write_hour_statuses",
    "central.reports.sheets": "Column=SheetColumn MOST_ROWS=MAX_SHEET_ROWS by_span=formulas_by_span",
    "central.reports.steps": "Step=ReportStep Series=PlotSeries Account=MethodSection",
    "central.reports.summary": "CANNOT_STAND=ERROR_NOTICE",
    "central.reports.tables": "Table=TextTable Field=TableField shown=cell_text moment=short_time "
    "NO_FIGURE=NO_VALUE_TEXT",
    "central.reports.trail": "central.reports.audit_trail",
    "central.schema": "central.store.schema",
    "central.scratch_postgres": "tools.scratch_postgres",
    "central.settings": "central.collecting.settings",
    "central.store": "central.store.database",
    "central.store.migration": "stand_in=emulate_current_schema",
    "central.store.schema": "ledger=correction_entries ledger_heads=correction_heads",
    "central.store.url": "shown=display_name",
    "central.stored": "",
    "central.stored.basis": "central.hours.stored.basis",
    "central.stored.columns": "central.hours.stored.columns",
    "central.stored.export": "central.hours.stored.export",
    "central.stored.history": "central.hours.stored.history",
    "central.stored.measured": "central.hours.stored.measured",
    "central.stored.periods": "central.hours.stored.periods",
    "central.stored.production": "central.hours.stored.production",
    "central.stored_hours": "central.hours.from_store",
    "central.summary.forms": "central.summary.output",
    "central.summary.output": "config.numbers percent=format_availability doubts=warning_lines",
    "central.summary.periods": "Period=PeriodTotals Figures=ResultsByPeriod figures_of=results_by_period",
    "central.summary.plants": "central.methodologies central.hours.assumed_plant Plants=PlantFiles",
    "central.summary.pulse": "central.summary.heartbeat Pulse=Heartbeat pulses=heartbeats",
    "central.summary.stored": "StoredGateway.reach_of_year=span_needed_for_year",
    "central.web.access": "Door=AccessControl Gate=ConcurrencyLimit ConcurrencyLimit.passed=slot",
    "central.web.evidence": "central.web.records",
    "central.web.fleet": "Glance=GatewaySummary Row=OverviewRow Fleet.keep_warm=keep_up_to_date "
    "holds=period_contains",
    "central.web.formatting": "words=key_as_text",
    "central.web.history_pages": "Line=HistoryLine",
    "central.web.live": "Reading=LatestValue Readings=LatestValues readings_of=latest_values",
    "central.web.page_context": "Visit=PageContext of_gateway=with_page_context",
    "central.web.records": "Sealed=SealedRecord Block=BlockSamples Check=RecordCheck "
    "Evidence=RecordBrowser RecordBrowser.sealed=sealed_records",
    "central.web.series": "Values=TrendValues Trend.in_its_unit=convert_to_unit Trend.take=set_values "
    "Trend.gather=set_averaged_values",
    "central.web.visit": "central.web.page_context",
    "central.web.wording": "central.web.formatting",
    "central.web.years": "Mark=ChartMark Year=YearView work_out_year=calculate_year_view IN_DOUBT=SUSPECT",
    "config.bus": "Source=ValueSource most_registers=max_registers_per_request",
    "config.dates": "Clock=TimeOfDay",
    "config.formulas": "Input=FormulaInput Step=DerivationStep",
    "config.kinds": "config.value_types",
    "config.rules": "config.consistency",
    "config.site": "config.bus config.kinds Operating.witnesses=signal_thresholds Switch.ways=output_count",
    "config.unit_spellings": "plain=normalise_text",
    "config.units": "whole_unit=listed_unit",
    "config.words": "config.text",
    "drivers.gpio_chip": "Line=GpioLine",
    "drivers.gpio_safe": "note=record_output",
    "drivers.leds": "Panel=LedPanel LedPanel.test_lamps=test_leds LAMPS=LED_NAMES "
    "LAMP_TEST_SECONDS=LED_TEST_SECONDS",
    "drivers.modbus.line_monitor": "Neighbours=LineMonitor Look=ReplySignature "
    "LineMonitor.has_turn=other_master_has_turn LineMonitor.wide=addresses_with_32_bit_registers "
    "LineMonitor.contest=is_contested LineMonitor.is_blind_to=has_unrequested_replies "
    "LineMonitor.we_ask=record_our_request LineMonitor.we_give_up=abandon_our_request "
    "LineMonitor.overhear=record_frames",
    "drivers.modbus.master": "Unit=DeviceState",
    "drivers.modbus.neighbours": "drivers.modbus.line_monitor",
    "drivers.modbus.outstanding": "OwedReplies=OutstandingReplies Shape=ReplyShape",
    "drivers.modbus.owed": "drivers.modbus.outstanding",
    "drivers.modbus.protocol": "BusError.misfit=wrong_length",
    "drivers.tables.body": "Lines=LineReader Body=BodyReader BodyReader.passed_over=skipped_rows "
    "BodyReader.forget=discard_rows",
    "drivers.tables.check_log": "Check=LoggedCheck",
    "drivers.tables.clocks": "drivers.tables.time_layouts",
    "drivers.tables.column": "Whole=WholeFile WholeFile.places_with=column_indexes_with "
    "Column.statement=parsed_heading",
    "drivers.tables.companions": "drivers.tables.metadata_columns",
    "drivers.tables.content": "Content=FileContent",
    "drivers.tables.converting": "Converter=SeriesConverter",
    "drivers.tables.dates": "config.dates",
    "drivers.tables.dialects": "Record=CsvRecord",
    "drivers.tables.heading_parser": "Statement=ParsedHeading "
    "ParsedHeading.without_doubts=without_guessed_units read_statement=parse_heading "
    "joined=merge_headings",
    "drivers.tables.layout": "Evidence=HeaderEvidence",
    "drivers.tables.log": "Log=MeasurementLog MeasurementLog.understood=report "
    "MeasurementLog.pass_over=count_skipped_rows MeasurementLog.absent=missing_column_error",
    "drivers.tables.log_stream": "read_pieces=read_chunks BLOCKS_A_PIECE=BLOCKS_PER_CHUNK",
    "drivers.tables.logs": "drivers.tables.log_stream",
    "drivers.tables.metadata_columns": "Companions=MetadataColumns "
    "MetadataColumns.strays=unassigned_qualities MetadataColumns.statements_of=unit_columns_of "
    "title_statement=units_from_titles",
    "drivers.tables.periods": "Periods=RowPeriods",
    "drivers.tables.read_report": "Understood=ReadReport Said=UnitOrigin",
    "drivers.tables.reader": "Text=TextSource Pieces=ChunkReader TextSource.laid_out=with_layout "
    "ChunkReader.forget=discard_rows",
    "drivers.tables.series": "without_words=strip_text_cells usual_placeholders=suspected_placeholders",
    "drivers.tables.shapes": "Part=ColumnGroup Shape=TableShape TableShape.is_historians=is_historian_export",
    "drivers.tables.slots": "Frames=PeriodFrames Slots=SlotFiller",
    "drivers.tables.statement": "drivers.tables.heading_parser",
    "drivers.tables.table": "Table.passed_over=skipped_rows",
    "drivers.tables.targets": "Fit=UnitMatch fit=match_unit can_be_meant=unit_suits_target",
    "drivers.tables.time_columns": "shape_of=time_kind_of edge_of=period_edge_of",
    "drivers.tables.timing": "Timing=RowStartTimes",
    "drivers.tables.understood": "drivers.tables.read_report",
    "drivers.tables.unit_search": "config.units config.unit_spellings Unit=WrittenUnit",
    "drivers.tables.unit_words": "drivers.tables.unit_search",
    "drivers.tables.workbook_child": "Reply=WorkbookReply",
    "gateway.averaging.channel_sums": "Tally=ChannelSums ChannelSums.bound=lower_bound_members",
    "gateway.averaging.derived": "Totals=TotaliserReadings Deriver=DerivedCalculator Doubts=SuspectReadings",
    "gateway.averaging.operation": "Readings=SampleReadings OperatingSignals.vote=signal_states "
    "OperatingSignals.evidence=channels_showing_running",
    "gateway.averaging.period": "Period=PeriodAccumulator PeriodAccumulator.doubts=suspect_readings",
    "gateway.averaging.samples": "Evaluator=SampleEvaluator FrozenWatch=FrozenValueDetector",
    "gateway.averaging.tally": "gateway.averaging.channel_sums",
    "gateway.averaging.totalisers": "Judgement=TotaliserScreening judge=screen_readings",
    "gateway.cabinet": "gateway.gas_path.cabinet",
    "gateway.commands": "gateway.control.commands",
    "gateway.control": "gateway.control.socket",
    "gateway.core": "Gateway.keeper=store_writer Gateway.cabinet=gas_path Gateway.timeline=gateway_clock "
    "Gateway.watch=plausibility Gateway.lamps=led_patterns Gateway.look_over=update_alarms",
    "gateway.evidence.columns": "ColumnPeriod=ColumnAccumulator",
    "gateway.evidence.replay": "Reading=LogChannelReader LogChannelReader.understood=read_reports",
    "gateway.evidence.verify": "Fault=VerificationFault",
    "gateway.evidence.words": "gateway.evidence.event_text",
    "gateway.gas_path.cabinet": "gateway.gas_path.controller",
    "gateway.gas_path.check_runner": "Checker=CheckRunner",
    "gateway.gas_path.checker": "gateway.gas_path.check_runner",
    "gateway.gas_path.controller": "Cabinet=GasPathController GasPath=GasPathState "
    "GasPathController.checkers=check_runners GasPathController.note_references=log_changed_references",
    "gateway.gas_path.plant_observer": "PlantObserver.running_by=running_evidence",
    "gateway.gas_path.rotation": "Rotator=StreamRotator",
    "gateway.gas_path.shutdown_states": "State=ShutdownState Trigger=ShutdownTrigger",
    "gateway.health": "gateway.health.diagnosis",
    "gateway.health.alarm_states": "State=AlarmState Trigger=AlarmTrigger Alarm.stated=with_state",
    "gateway.health.alarm_store": "AlarmStore.note=acknowledge_or_shelve",
    "gateway.health.condition": "Details=StatusDetails Observed=ObservedGateway",
    "gateway.health.diagnosis": "standing_problems=channel_qa_problems lamp_patterns=led_patterns "
    "lamps_for=led_patterns_for",
    "gateway.health.known": "gateway.health.alarm_store KnownFaults=AlarmStore",
    "gateway.health.monitor": "HealthMonitor.watch=plausibility HealthMonitor.look_at_disk=check_disk "
    "HealthMonitor.found=monitored_problems",
    "gateway.health.plausibility": "gateway.averaging.operation Watch=PlausibilityMonitor "
    "PlausibilityMonitor.under=with_settings PlausibilityMonitor.running_by=running_evidence",
    "gateway.health.problems": "gateway.health.alarms gateway.health.areas ProblemLog=AlarmList "
    "Known=AlarmHandling",
    "gateway.history": "gateway.evidence.history",
    "gateway.keeper": "gateway.recording.keeper",
    "gateway.maintenance": "gateway.gas_path.maintenance",
    "gateway.output.registers": "Entry=RegisterEntry State=OutputValues image=register_image",
    "gateway.output.service": "Output=OutputService",
    "gateway.problems": "gateway.health.problems",
    "gateway.recorder": "gateway.recording.recorder",
    "gateway.recording.keeper": "gateway.recording.store_writer",
    "gateway.recording.store_writer": "Keeper=StoreWriter StoreWriter.standing=qa_state "
    "StoreWriter.standing_of=qa_state_of StoreWriter.registry=logbook_sync "
    "StoreWriter.has_passed_over=has_skipped_frame",
    "gateway.replay": "gateway.evidence.replay",
    "gateway.rotation": "gateway.gas_path.rotation",
    "gateway.sampler": "gateway.sampling.sampler",
    "gateway.sampling.gateway_clock": "Timeline=GatewayClock GatewayClock.doubt_seconds=suspect_step_seconds",
    "gateway.sampling.sampler": "Reading=ScanResult",
    "gateway.sampling.timeline": "gateway.sampling.gateway_clock",
    "gateway.settings_check": "gateway.sampling.settings_check",
    "gateway.snapshot": "gateway.health.snapshot",
    "gateway.timeline": "gateway.sampling.timeline",
    "gateway.uplink.link": "Identity=ClientIdentity Uplink.terms=broker_limits "
    "describe_terms=describe_broker_limits",
    "gateway.uplink.outbox": "Message=OutgoingMessage Outbox.aside=rejected "
    "Outbox.retry_aside=retry_rejected",
    "gateway.uplink.paho_client": "PahoClient.keep_to=adopt_broker_keepalive",
    "gateway.uplink.parts": "Part=MessagePart PacketLimit.passed=note_accepted cut=split_into_parts",
    "gateway.uplink.receipts": "GapWatch=ResendPolicy",
    "gateway.uplink.traffic": "Traffic=InFlightMessages",
    "gateway.validation.charts": "next_point=next_chart_point",
    "gateway.validation.checker": "gateway.gas_path.checker",
    "gateway.validation.entries": "Entry=LogbookEntry LogbookEntry.begins_anew=restarts_channel",
    "gateway.validation.history": "History=ChartHistory",
    "gateway.validation.logbook_sync": "Registry=LogbookSync LogbookSync.standing=qa_state "
    "LogbookSync.standing_for=qa_state_digest",
    "gateway.validation.losses": "gateway.validation.settings_impact",
    "gateway.validation.qa_state": "Standing=QaState ChannelStanding=ChannelQaState "
    "standing_of=qa_state_of charted=entries_with_charts",
    "gateway.validation.registry": "gateway.validation.logbook_sync",
    "gateway.validation.reminders": "Due=Reminder",
    "gateway.validation.sequence": "deviation_of=standard_deviation_of",
    "gateway.validation.settings_impact": "losses=describe_losses",
    "gateway.validation.standing": "gateway.validation.qa_state",
    "gateway.validation.words": "gateway.validation.entry_text",
    "gateway.valves": "gateway.gas_path.valves",
    "gateway.verify": "gateway.evidence.verify",
    "tools.bus_access": "tools.bus.access",
    "tools.byte_order": "tools.bus.byte_order",
    "tools.certificates": "central.collecting.certificates",
    "tools.cli.central_options": "Place=StoreLocation place_options=store_options",
    "tools.cli.central_watch": "tools.cli.central_services",
    "tools.cli.logbook": "one_of=choose_channel refuse_wild_reference=refuse_implausible_reference",
    "tools.cli.output": "config.words",
    "tools.cli.site_file": "InForce=SettingsInForce logged_text=check_logged_text",
    "tools.cli.source_options": "Source=CalculationInputs",
    "tools.cli.table_options": "print_understood=print_read_reports pairs=parse_name_value_pairs",
    "tools.doctor": "tools.doctor.examination tools.doctor.result",
    "tools.doctor.result": "Result=CheckResult",
    "tools.doctor_broker": "tools.doctor.broker",
    "tools.doctor_field": "tools.doctor.field",
    "tools.doctor_machine": "tools.doctor.machine",
    "tools.doctor_result": "tools.doctor.result",
    "tools.pack.checker.chains": "Period=SignedPeriod Signed=SignedRecords read_ledger=read_corrections_log",
    "tools.pack.checker.comparison": "Comparison.typed=unsigned_inputs",
    "tools.pack.checker.corrections": "Hindsight=SampleCorrections Change=SampleChange "
    "SampleCorrections.channel=find_channel adjusting=adjuster_for",
    "tools.pack.checker.hindsight": "tools.pack.checker.corrections",
    "tools.pack.checker.hours": "Part=ChannelPeriod Sums=WeightedSums Batch=HourBatch "
    "work_out=recalculate_hours in_hindsight=corrected_samples ASSUMED=REMARK_ASSUMED_OPERATING "
    "NO_BLOCK=REMARK_NO_BLOCK NOT_SEEN=REMARK_ESTIMATED TWICE=REMARK_TWO_JOURNALS",
    "tools.pack.checker.main": "say=print_line",
    "tools.qal3.history": "gateway.validation.history",
    "tools.qal3.words": "gateway.validation.words",
    "tools.register_table": "tools.bus.register_table",
    "tools.scratch_postgres": "tools.bench.scratch_postgres",
    "tools.screen": "tools.status.screen",
    "tools.simulator.devices": "Devices=SimulatedDevices",
    "tools.simulator.line": "Line=SimulatedLine Fault=LineFault",
    "tools.simulator.sources": "Plant=SimulatedPlant",
    "tools.start": "config.errors gateway.launch in_words=error_message",
    "tools.status.screen": "figure=format_value lamps_line=leds_line known_words=describe_handling",
    "tools.trend.series": "Step=TrendStep Spell=ExcludedPeriod",
}


def old_names(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for a module, which finds the names that were moved out of it or renamed."""

    def find(name: str) -> Any:
        if name == "__all__":  # asked for by `from module import *`
            return sorted(_public_names(module, set()))
        if not name.startswith("__"):
            for home, new_name in _candidates(module, name, set()):
                if new_name in (names := vars(import_module(home))):
                    return names[new_name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _new_homes(module: str) -> list[str]:
    return [word for word in MOVED.get(module, "").split() if "=" not in word]


def _renames(module: str) -> dict[str, str]:
    return dict(word.split("=") for word in MOVED.get(module, "").split() if "=" in word)


def _candidates(module: str, name: str, visited: set[str]) -> Iterator[tuple[str, str]]:
    """Yield each module that may hold a name now, with its name there. A name may have moved twice."""
    visited.add(module)
    renames = _renames(module)
    while name in renames:
        name = renames.pop(name)
    yield module, name
    for home in _new_homes(module):
        if home not in visited:
            yield from _candidates(home, name, visited)


def _public_names(module: str, visited: set[str]) -> set[str]:
    """Return the public names of a module and of its new homes, the old names included."""
    visited.add(module)
    names = {*vars(import_module(module)), *_renames(module)}
    for home in _new_homes(module):
        if home not in visited:
            names |= _public_names(home, visited)
    return {name for name in names if not name.startswith("_") and "." not in name}


def _forward_override(cls: type, old_name: str, new_name: str) -> None:
    """Make a subclass that overrides a method under its old name override the new name too."""
    earlier_hook = vars(cls).get("__init_subclass__")

    def init_subclass(subclass: Any, /, **options: Any) -> None:
        if earlier_hook:
            earlier_hook.__func__(subclass, **options)
        else:
            super(cls, subclass).__init_subclass__(**options)  # type: ignore[arg-type]
        if old_name in vars(subclass) and new_name not in vars(subclass):
            setattr(subclass, new_name, vars(subclass)[old_name])

    cls.__init_subclass__ = classmethod(init_subclass)  # type: ignore[assignment]


def _member_alias(cls: type, new_name: str) -> object:
    """Return what an old member name stands for: the method itself, or a property for an attribute."""
    member = vars(cls).get(new_name)
    if callable(member) or isinstance(member, property | classmethod):
        return member
    return property(lambda self: getattr(self, new_name), lambda self, value: setattr(self, new_name, value))


class _ChangedModule(ModuleType):
    """A module in which setting an old name sets the new name, which the code uses.

    Deleting the old name undoes that, because this is how `mock` and pytest end a patch.
    """

    def __setattr__(self, name: str, value: object) -> None:
        names = vars(self)
        new_name = _renames(self.__name__).get(name)
        if name not in names and new_name in names:
            names.setdefault("_replaced_values", {}).setdefault(name, []).append(names[new_name])
            name = new_name
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if replaced := vars(self).get("_replaced_values", {}).get(name):
            super().__setattr__(_renames(self.__name__)[name], replaced.pop())
        else:
            super().__delattr__(name)


class _ChangedModuleLoader(SourceFileLoader):
    """Loads a module that still exists, and adds the old names from its line in the table."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        module.__class__ = _ChangedModule
        vars(module)["__getattr__"] = old_names(module.__name__)
        for old, new in _renames(module.__name__).items():
            if "." in old:
                class_name, member = old.split(".")
                cls = vars(module)[class_name]
                setattr(cls, member, _member_alias(cls, new))
                _forward_override(cls, member, new)


class _RemovedModuleLoader:
    """Makes a module whose file is gone, out of the modules that took its place."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        find = old_names(module.__name__)
        homes = _new_homes(module.__name__)
        if len(homes) != 1:
            vars(module)["__getattr__"] = find
            return
        # The old path gives the very same module, so that setting a name in it has its effect.
        home = sys.modules[module.__name__] = import_module(homes[0])
        for old in _renames(module.__name__):
            vars(home).setdefault(old, find(old))


class _OldNameFinder:
    """The import hook. It handles the modules in the table, and leaves all others to Python."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        package = name.rpartition(".")[0]
        # A renamed package searches its new folder. Loading from there would make a second copy of the module.
        is_in_renamed_package = sys.modules[package].__name__ != package
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and not is_in_renamed_package:
            spec.loader = _ChangedModuleLoader(name, spec.origin)
            return spec
        is_package = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, _RemovedModuleLoader(), is_package=is_package)  # type: ignore[arg-type]


def keep_old_paths() -> None:
    """Install the import hook. Each top-level package calls this when it is imported."""
    if not any(isinstance(finder, _OldNameFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _OldNameFinder())
