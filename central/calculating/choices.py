"""How a methodology is interpreted where its text is unclear or silent. A result lists those it uses."""

import msgspec


class Choice(msgspec.Struct, frozen=True):
    """One interpretation: its permanent key, and its text for the verifier."""

    key: str
    reading: str  # the interpretation, in full sentences


# The text of each interpretation, by its key. docs/reference/methods.md lists them too.
INTERPRETATIONS = {
    "percentiles": "Percentiles are interpolated linearly, as PERCENTILE.INC does.",
    "flow_mean": "A campaign's flow is the mean of its screened flows.",
    "flow_median": "A campaign's flow is the median of its screened flows.",
    "length_cuts_concentration": "The campaign length limits only the baseline's concentrations. Flow, "
    "hours and production cover the whole campaign.",
    "welch": "Baseline and historical means are compared by Welch's two-sided test at 95 %, over all "
    "operating hours.",
    "batch_means": "Baseline and historical means are compared by a two-sided t-test at 95 % on the means of "
    "long batches of hours, because successive hours are correlated.",
    "unproven_hours": "Where hours must be in range, an hour that lacks a condition is left out. A valid "
    "baseline needs half of its time shown to be in range.",
    "conditions_held": "A logged operating condition holds until the next value, for at most the time that "
    "the plant file states.",
    "repeat_needs_no_default": "A baseline that is repeated for new gauzes gives the lower of the two "
    "factors, even without a justification.",
    "missing_production": "An operating hour with no production value adds no operating time to a baseline. "
    "In a project campaign it adds its time and no production. Both lower the reductions.",
    "default_never_raises": "After an unjustified change of gauze composition, 0.0045 replaces the baseline "
    "factor only where it is lower.",
    "lowest_baseline": "A project campaign takes the lowest factor of the baselines that began before it. "
    "A valid repeat replaces an invalid one.",
    "project_keeps_out_of_range": "Out-of-range hours of a project campaign stay in its averages.",
    "project_drops_out_of_range": "Out-of-range hours of a project campaign are left out of its averages.",
    "floored_average": "The moving average is the mean of the factors so far, each after its lower limit "
    "is applied.",
    "capacity_by_year": "Tonnes that the plant makes beyond design capacity in a calendar year earn nothing.",
    "rounded_factors": "Factors are rounded before the reductions are calculated, as the plant file asks.",
    "regulation_as_factor": "A yearly limit is divided by design capacity. A concentration limit is applied "
    "to the project's own gas flow.",
    "combined_uncertainty": "The uncertainty of project emissions is √(u_flow² + u_n2o²).",
    "slip": 'The "destruction efficiency" of equations 13, 14 and 18 is the share that is not destroyed.',
    "flow_by_equation_6": "In an hour with no measured reactor gas flow, equation 6 gives it.",
    "long_gaps_unfilled": "A gap of more than 24 hours is not filled at all.",
    "gaps_judged_singly": "Each gap's two means are compared with the other gaps left empty. Where only one "
    "side has values, that side is taken.",
    "project_before_regulation": "Out of range, project emissions follow from procedure B's baseline, before "
    "a regulation lowers it.",
    "holes_rounded_up": "The number of holes in the probe is rounded up.",
    "flow_by_ammonia": "A missing flow is the hour's ammonia flow times the year's flow per tonne of "
    "ammonia; failing that, the value that the operator entered.",
    "estimates_by_year": "Estimated air is compared with its 2.5 % limit over each calendar year.",
    "over_range_unabated": "An hour that is invalid because it was above the analyser's range takes the "
    "highest of the usual substitute value, the unabated one, and the lower bound of the measured mean.",
    "surrogates": "An import that names its measuring system fills a gap. Any other import is used only "
    "where it is above the substitute value.",
    "agreed_from_start": "An agreed period applies to its year's gaps from its own start. Earlier gaps "
    "keep the year's substitute value.",
    "halves_up": "In rounding, halves go up.",
    "idle_ammonia": "With no operating share, an hour is stopped where ammonia is within its idle level: by "
    "default 5 % of full load.",
    "witnesses": "An hour counts as operating if most of the other instruments, and at least two, show the "
    "plant running, even when the ammonia meter reads zero.",
    "justified_baseline_only": "Only a baseline's change of gauze composition can be justified, and "
    "every baseline is checked.",
    "sound_hours_only": "An hour with abatement out, or with N2O above the analyser's range, earns "
    "reductions only if it was fully measured. Neither gap filling nor procedure B applies to it.",
    "period_by_acid": "A monitoring period takes the factors of whole campaigns, and the acid made "
    "within it.",
}


def applicable_choices(**applies: object) -> list[Choice]:
    """Return the choices whose keyword argument is true."""
    return [Choice(key, INTERPRETATIONS[key]) for key, condition in applies.items() if condition]
