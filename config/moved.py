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
    "buffer.files": "buffer.data_folder",
    "buffer.frames": "Settings=FrameSettings",
    "buffer.frames_file": "Tail=FramesFile",
    "buffer.store": "Row=JournalRow",
    "buffer.tail": "buffer.frames_file",
    "central.alarms.episodes": "central.alarms.from_hours",
    "central.alarms.sending": "Service=NotificationService",
    "central.alarms.service": "Watch=AlarmService",
    "central.alarms.settings": "Limits=AlarmLimits",
    "central.alarms.state": "Message=Notification State=NotificationState",
    "central.alarms.watch": "central.alarms.service",
    "central.calculating.arithmetic": "central.arrays config.numbers",
    "central.calculating.doubts": "central.calculating.instrument_findings spell_finding=anomaly_finding",
    "central.calculating.fates": "central.calculating.hour_status Fate=HourStatus Fates=HourStatuses "
    "count_fates=count_statuses fate_keys=status_keys",
    "central.calculating.hindsight": "central.calculating.correction_impact Review=CorrectionImpact "
    "review=correction_impact reported=closing_result",
    "central.calculating.operation": "central.operation",
    "central.calculating.ranges": "Range=PermittedRange History=HistoricalRanges",
    "central.calculating.result": "Calculation.stakes=sensitivities Combined=CombinedCalculation",
    "central.calculating.stakes": "central.calculating.sensitivities Stakes=Sensitivities",
    "central.calculating.timeline": "central.hours.prepared central.hours.preparation central.plant.names "
    "Timeline=PreparedHours lay_out=prepare_hours",
    "central.collecting.aside": "central.collecting.quarantine",
    "central.collecting.chain": "Link=ChainLink Chain=JournalChain",
    "central.collecting.contents": "Part=SampleSubset Function=CalibrationFunction "
    "ChannelFigures=ChannelContent Hourly=HourlyContent Follows=PreviousJournal Filing=RecordIndex",
    "central.collecting.fault_evidence": "Evidence=RecoveryEvidence",
    "central.collecting.gateways": "Key=GatewayKey Sighting=JournalSighting "
    "UntrustedJournal=JournalSighting",
    "central.collecting.joining": "Joiner=PartJoiner",
    "central.collecting.quarantine": "SetAside=QuarantinedMessage",
    "central.collecting.seals": "Break=ChainBreak",
    "central.collecting.settings": "General=GeneralSettings",
    "central.collecting.status": "SpellStatus=AnomalyStatus",
    "central.collector": "central.collecting.collector",
    "central.corrections.entries": "Reported=ClosedResult",
    "central.corrections.ledger": "central.corrections.log",
    "central.corrections.log": "Ledger=CorrectionsLog",
    "central.crosscheck.levels": "Tracker=LevelTracker",
    "central.crosscheck.load": "Changes=LoadChanges",
    "central.crosscheck.physics": "central.plant.names central.operation Instrument=InstrumentModel",
    "central.crosscheck.readings": "Readings=SteadyReadings",
    "central.crosscheck.series": "central.arrays",
    "central.crosscheck.signs": "central.crosscheck.flatline_and_spike",
    "central.crosscheck.spells": "central.anomalies Spell=Anomaly",
    "central.database_url": "central.store.url",
    "central.example": "central.plant.example",
    "central.hours": "central.hours.values central.plant.names central.methodologies",
    "central.hours.assembly": "Assembly=HoursAssembler",
    "central.hours.assumed_plant": "central.methodologies ASSUMED_METHOD=DAILY_METHOD",
    "central.hours.file_table": "Array=FieldArray",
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
    "central.hours.prepared": "PreparedHours.spread=on_grid PreparedHours.long=long_gaps",
    "central.hours.reprocessing.from_samples": "Reworked=RecalculatedPeriod",
    "central.hours.reprocessing.logbook": "Logbook=LogbookIntervals",
    "central.hours.reprocessing.remarks": "central.hours.reprocessing.findings",
    "central.hours.reprocessing.reprocessor": "RecordReprocessor.mend=reprocess",
    "central.hours.stored.basis": "central.hours.basis",
    "central.hours.stored.columns": "central.hours.superseded Cell=HourValue Column=HourColumn "
    "Series=HourSeries",
    "central.hours.stored.history": "central.hours.stored.imported central.hours.superseded",
    "central.hours.stored.measured": "Measured=MeasuredHours",
    "central.hours.stored.periods": "central.hours.stored.records Period=StoredRecord "
    "PeriodReader=RecordReader",
    "central.hours.stored.short_periods": "Steps=ShortPeriods",
    "central.hours.stored.sums": "Sums=WeightedSums",
    "central.hours_file": "central.hours.from_file",
    "central.imports.averaging": "Steps=TimedValues",
    "central.imports.hourly": "Hourly=HourlyMeans",
    "central.imports.ledger": "central.imports.log",
    "central.imports.log": "Imported=ImportsInForce",
    "central.imports.sheet": "Sheet=ImportSheet",
    "central.imports.spans": "Timing=RowDuration",
    "central.imports.values": "Value=ImportedValue",
    "central.methods.am0034.calculation": "Am0034Calculation.stakes=sensitivities",
    "central.methods.am0034.hourly": "HourlyShares.stakes=sensitivities",
    "central.methods.am0034.measurement": "Measured=MeasuredCampaign Measurer=CampaignMeasurer",
    "central.methods.am0034.results": "Year=Am0034Year",
    "central.methods.am0051.calculation": "Am0051Calculation.stakes=sensitivities Hourly=Am0051Hours",
    "central.methods.am0051.gaps": "Filling=GapFilling",
    "central.methods.am0051.procedures": "Terms=HourlyTerms Totals=ProcedureTotals",
    "central.methods.am0051.results": "Year=Am0051Year Gap=Am0051Gap",
    "central.methods.arithmetic": "central.calculating.arithmetic",
    "central.methods.calculate": "central.calculating.calculate",
    "central.methods.choices": "central.calculating.choices",
    "central.methods.estimates": "central.methods.am0034.estimate central.methods.am0051.estimate",
    "central.methods.eu_ets.air": "Air=AirFlows",
    "central.methods.eu_ets.calculation": "central.methods.eu_ets.columns "
    "EuEtsCalculation.stakes=sensitivities",
    "central.methods.eu_ets.columns": "Hourly=EuEtsHours Workings=IntermediateValues",
    "central.methods.eu_ets.definition": "Change=ReportedChange",
    "central.methods.eu_ets.results": "Year=EuEtsYear Gap=DataGap",
    "central.methods.eu_ets.substitutes": "Basis=SubstituteSet Filled=FilledValues "
    "FlowOffer=FlowCandidate",
    "central.methods.eu_ets.workings": "central.methods.eu_ets.columns",
    "central.methods.fates": "central.calculating.fates",
    "central.methods.findings": "central.findings",
    "central.methods.gauzes": "central.calculating.gauzes",
    "central.methods.ranges": "central.calculating.ranges",
    "central.methods.result": "central.calculating.result",
    "central.methods.timeline": "central.calculating.timeline central.calculating.data_findings",
    "central.plant": "central.plant.model central.plant.kinds central.methods.am0034.definition "
    "central.methods.am0051.definition central.methods.eu_ets.definition",
    "central.plant.cross_checks": "Change=PlantChange",
    "central.plant.kinds": "central.plant.value_types",
    "central.plant.model": "General=PlantDetails",
    "central.plant.value_types": "Table=PlantTable Period=DateRange",
    "central.plant_file": "central.plant.file",
    "central.recalculation.blocks": "Run=FrameGroup",
    "central.recalculation.site": "Input=FormulaInput Derived=DerivedChannel Sites=SiteCache",
    "central.recalculation.traces": "Trace=ChannelTrace",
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
    "central.reports.audit_trail": "Part=AuditTrailSection",
    "central.reports.eu_ets_page": "central.methods.eu_ets.page",
    "central.reports.eu_ets_sheets": "central.methods.eu_ets.sheets",
    "central.reports.sheets": "Column=SheetColumn",
    "central.reports.steps": "Step=ReportStep Series=PlotSeries Account=MethodSection",
    "central.reports.tables": "Table=TextTable Field=TableField",
    "central.reports.trail": "central.reports.audit_trail",
    "central.schema": "central.store.schema",
    "central.scratch_postgres": "tools.scratch_postgres",
    "central.settings": "central.collecting.settings",
    "central.store": "central.store.database",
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
    "central.summary.output": "config.numbers percent=format_availability",
    "central.summary.periods": "Period=PeriodTotals Figures=ResultsByPeriod figures_of=results_by_period",
    "central.summary.plants": "central.methodologies central.hours.assumed_plant Plants=PlantFiles",
    "central.summary.pulse": "central.summary.heartbeat Pulse=Heartbeat pulses=heartbeats",
    "central.web.access": "Door=AccessControl Gate=ConcurrencyLimit",
    "central.web.evidence": "central.web.records",
    "central.web.fleet": "Glance=GatewaySummary Row=OverviewRow",
    "central.web.history_pages": "Line=HistoryLine",
    "central.web.live": "Reading=LatestValue Readings=LatestValues",
    "central.web.page_context": "Visit=PageContext",
    "central.web.records": "Sealed=SealedRecord Block=BlockSamples Check=RecordCheck "
    "Evidence=RecordBrowser",
    "central.web.series": "Values=TrendValues",
    "central.web.visit": "central.web.page_context",
    "central.web.wording": "central.web.formatting",
    "central.web.years": "Mark=ChartMark Year=YearView",
    "config.bus": "Source=ValueSource",
    "config.dates": "Clock=TimeOfDay",
    "config.formulas": "Input=FormulaInput Step=DerivationStep",
    "config.kinds": "config.value_types",
    "config.rules": "config.consistency",
    "config.site": "config.bus config.kinds",
    "config.words": "config.text",
    "drivers.gpio_chip": "Line=GpioLine",
    "drivers.leds": "Panel=LedPanel",
    "drivers.modbus.line_monitor": "Neighbours=LineMonitor Look=ReplySignature",
    "drivers.modbus.master": "Unit=DeviceState",
    "drivers.modbus.neighbours": "drivers.modbus.line_monitor",
    "drivers.modbus.outstanding": "OwedReplies=OutstandingReplies Shape=ReplyShape",
    "drivers.modbus.owed": "drivers.modbus.outstanding",
    "drivers.tables.body": "Lines=LineReader Body=BodyReader",
    "drivers.tables.check_log": "Check=LoggedCheck",
    "drivers.tables.clocks": "drivers.tables.time_layouts",
    "drivers.tables.column": "Whole=WholeFile",
    "drivers.tables.companions": "drivers.tables.metadata_columns",
    "drivers.tables.content": "Content=FileContent",
    "drivers.tables.converting": "Converter=SeriesConverter",
    "drivers.tables.dates": "config.dates",
    "drivers.tables.dialects": "Record=CsvRecord",
    "drivers.tables.heading_parser": "Statement=ParsedHeading",
    "drivers.tables.layout": "Evidence=HeaderEvidence",
    "drivers.tables.log": "Log=MeasurementLog",
    "drivers.tables.logs": "drivers.tables.log_stream",
    "drivers.tables.metadata_columns": "Companions=MetadataColumns",
    "drivers.tables.periods": "Periods=RowPeriods",
    "drivers.tables.read_report": "Understood=ReadReport",
    "drivers.tables.reader": "Text=TextSource Pieces=ChunkReader",
    "drivers.tables.shapes": "Part=ColumnGroup Shape=TableShape",
    "drivers.tables.slots": "Frames=PeriodFrames Slots=SlotFiller",
    "drivers.tables.statement": "drivers.tables.heading_parser",
    "drivers.tables.targets": "Fit=UnitMatch",
    "drivers.tables.timing": "Timing=RowStartTimes",
    "drivers.tables.understood": "drivers.tables.read_report",
    "drivers.tables.unit_search": "config.units config.unit_spellings Unit=WrittenUnit",
    "drivers.tables.unit_words": "drivers.tables.unit_search",
    "drivers.tables.workbook_child": "Reply=WorkbookReply",
    "gateway.averaging.channel_sums": "Tally=ChannelSums",
    "gateway.averaging.derived": "Totals=TotaliserReadings Deriver=DerivedCalculator",
    "gateway.averaging.operation": "Readings=SampleReadings",
    "gateway.averaging.period": "Period=PeriodAccumulator",
    "gateway.averaging.samples": "Evaluator=SampleEvaluator FrozenWatch=FrozenValueDetector",
    "gateway.averaging.tally": "gateway.averaging.channel_sums",
    "gateway.averaging.totalisers": "Judgement=TotaliserScreening",
    "gateway.cabinet": "gateway.gas_path.cabinet",
    "gateway.commands": "gateway.control.commands",
    "gateway.control": "gateway.control.socket",
    "gateway.evidence.columns": "ColumnPeriod=ColumnAccumulator",
    "gateway.evidence.replay": "Reading=LogChannelReader",
    "gateway.evidence.verify": "Fault=VerificationFault",
    "gateway.evidence.words": "gateway.evidence.event_text",
    "gateway.gas_path.cabinet": "gateway.gas_path.controller",
    "gateway.gas_path.check_runner": "Checker=CheckRunner",
    "gateway.gas_path.checker": "gateway.gas_path.check_runner",
    "gateway.gas_path.controller": "Cabinet=GasPathController GasPath=GasPathState",
    "gateway.gas_path.rotation": "Rotator=StreamRotator",
    "gateway.gas_path.shutdown_states": "State=ShutdownState Trigger=ShutdownTrigger",
    "gateway.health": "gateway.health.diagnosis",
    "gateway.health.alarm_states": "State=AlarmState Trigger=AlarmTrigger",
    "gateway.health.condition": "Details=StatusDetails Observed=ObservedGateway",
    "gateway.health.known": "gateway.health.alarm_store KnownFaults=AlarmStore",
    "gateway.health.plausibility": "gateway.averaging.operation Watch=PlausibilityMonitor",
    "gateway.health.problems": "gateway.health.alarms gateway.health.areas ProblemLog=AlarmList "
    "Known=AlarmHandling",
    "gateway.history": "gateway.evidence.history",
    "gateway.keeper": "gateway.recording.keeper",
    "gateway.maintenance": "gateway.gas_path.maintenance",
    "gateway.output.registers": "Entry=RegisterEntry State=OutputValues",
    "gateway.output.service": "Output=OutputService",
    "gateway.problems": "gateway.health.problems",
    "gateway.recorder": "gateway.recording.recorder",
    "gateway.recording.keeper": "gateway.recording.store_writer",
    "gateway.recording.store_writer": "Keeper=StoreWriter",
    "gateway.replay": "gateway.evidence.replay",
    "gateway.rotation": "gateway.gas_path.rotation",
    "gateway.sampler": "gateway.sampling.sampler",
    "gateway.sampling.gateway_clock": "Timeline=GatewayClock",
    "gateway.sampling.sampler": "Reading=ScanResult",
    "gateway.sampling.timeline": "gateway.sampling.gateway_clock",
    "gateway.settings_check": "gateway.sampling.settings_check",
    "gateway.snapshot": "gateway.health.snapshot",
    "gateway.timeline": "gateway.sampling.timeline",
    "gateway.uplink.link": "Identity=ClientIdentity",
    "gateway.uplink.outbox": "Message=OutgoingMessage",
    "gateway.uplink.parts": "Part=MessagePart",
    "gateway.uplink.receipts": "GapWatch=ResendPolicy",
    "gateway.uplink.traffic": "Traffic=InFlightMessages",
    "gateway.validation.checker": "gateway.gas_path.checker",
    "gateway.validation.entries": "Entry=LogbookEntry",
    "gateway.validation.history": "History=ChartHistory",
    "gateway.validation.logbook_sync": "Registry=LogbookSync",
    "gateway.validation.losses": "gateway.validation.settings_impact",
    "gateway.validation.qa_state": "Standing=QaState ChannelStanding=ChannelQaState",
    "gateway.validation.registry": "gateway.validation.logbook_sync",
    "gateway.validation.reminders": "Due=Reminder",
    "gateway.validation.standing": "gateway.validation.qa_state",
    "gateway.validation.words": "gateway.validation.entry_text",
    "gateway.valves": "gateway.gas_path.valves",
    "gateway.verify": "gateway.evidence.verify",
    "tools.bus_access": "tools.bus.access",
    "tools.byte_order": "tools.bus.byte_order",
    "tools.certificates": "central.collecting.certificates",
    "tools.cli.central_options": "Place=StoreLocation",
    "tools.cli.central_watch": "tools.cli.central_services",
    "tools.cli.output": "config.words",
    "tools.cli.site_file": "InForce=SettingsInForce",
    "tools.cli.source_options": "Source=CalculationInputs",
    "tools.doctor": "tools.doctor.examination tools.doctor.result",
    "tools.doctor.result": "Result=CheckResult",
    "tools.doctor_broker": "tools.doctor.broker",
    "tools.doctor_field": "tools.doctor.field",
    "tools.doctor_machine": "tools.doctor.machine",
    "tools.doctor_result": "tools.doctor.result",
    "tools.pack.checker.chains": "Period=SignedPeriod Signed=SignedRecords",
    "tools.pack.checker.corrections": "Hindsight=SampleCorrections Change=SampleChange",
    "tools.pack.checker.hindsight": "tools.pack.checker.corrections",
    "tools.pack.checker.hours": "Part=ChannelPeriod Sums=WeightedSums Batch=HourBatch",
    "tools.qal3.history": "gateway.validation.history",
    "tools.qal3.words": "gateway.validation.words",
    "tools.register_table": "tools.bus.register_table",
    "tools.scratch_postgres": "tools.bench.scratch_postgres",
    "tools.screen": "tools.status.screen",
    "tools.simulator.devices": "Devices=SimulatedDevices",
    "tools.simulator.line": "Line=SimulatedLine Fault=LineFault",
    "tools.simulator.sources": "Plant=SimulatedPlant",
    "tools.start": "config.errors gateway.launch in_words=error_message",
    "tools.trend.series": "Step=TrendStep Spell=ExcludedPeriod",
}


def old_names(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for a module, which finds the names that were moved out of it or renamed."""

    def find(name: str) -> Any:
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


def _member_alias(cls: type, new_name: str) -> object:
    """Return what an old member name stands for: the method itself, or a property for an attribute."""
    member = vars(cls).get(new_name)
    if callable(member) or isinstance(member, property | classmethod):
        return member
    return property(lambda self: getattr(self, new_name), lambda self, value: setattr(self, new_name, value))


class _ChangedModuleLoader(SourceFileLoader):
    """Loads a module that still exists, and adds the old names from its line in the table."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = old_names(module.__name__)
        for old, new in _renames(module.__name__).items():
            if "." in old:
                class_name, member = old.split(".")
                cls = vars(module)[class_name]
                setattr(cls, member, _member_alias(cls, new))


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
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _ChangedModuleLoader(name, spec.origin)
            return spec
        is_package = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, _RemovedModuleLoader(), is_package=is_package)  # type: ignore[arg-type]


def keep_old_paths() -> None:
    """Install the import hook. Each top-level package calls this when it is imported."""
    if not any(isinstance(finder, _OldNameFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _OldNameFinder())
