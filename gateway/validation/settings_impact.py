"""Says what a change of settings would discard, so that the user can be warned before it is applied.

A channel that is removed, or that gets a new meaning (another unit, register or scale, for example), loses
its QAL2 function, its control charts and its samples in the open period.
"""

from collections.abc import Iterator

from config.formulas import Derivation
from config.identity import meanings, redefinitions
from config.site import Site
from gateway.validation.entries import LogbookEntry
from gateway.validation.qa_state import ChannelQaState, qa_state_of


def describe_losses(old: Site, new: Site, entries: list[LogbookEntry]) -> Iterator[str]:
    """Yield a message for each thing that is lost by changing from the `old` settings to the `new` ones.

    The channels of `new` must already have been given their identities.
    """
    old_states, new_states = qa_state_of(entries, old), qa_state_of(entries, new)
    redefined = redefinitions(old, new)
    new_names = {new.id_of(name): name for name in new.all_channels}
    old_meanings, new_meanings = meanings(old), meanings(new)
    old_bases, new_bases = Derivation(old).bases, Derivation(new).bases
    for old_name in old.all_channels:
        name = new_names.get(old.id_of(old_name))
        qa_state = old_states.of(old_name)
        if name is None:
            yield _removal_message(old_name, old.id_of(old_name), qa_state)
            continue
        loses_samples = (old_meanings[old_name], old_bases[old_name]) != (new_meanings[name], new_bases[name])
        if name in redefined:
            yield _redefinition_message(name, redefined[name], qa_state, loses_samples)
        elif loses_samples:
            yield f"{name} gets a new basis, and loses its samples so far in this period"
        old_check, new_check = old.validation.get(old_name), new.validation.get(name)
        if old_check and not new_check:
            yield f"{name} is no longer checked"
        has_new_unit = "unit from" in redefined.get(name, "")
        if old_check and new_check and has_new_unit and old_check.span.reference == new_check.span.reference:
            yield (
                f"{name} has a new unit but the same span reference, {new_check.span.reference:g}; "
                "convert it, and s_ams"
            )
        ended_signals = [signal for signal in qa_state.signals if signal not in new_states.of(name).signals]
        if ended_signals:
            yield f"{name} no longer signals {_join_with_and(ended_signals)}"


def _removal_message(name: str, identity: str, qa_state: ChannelQaState) -> str:
    discarded = _qa_items(qa_state)
    if qa_state.signals:
        discarded.append("its alarm")
    discarded.append("its mean for this period")
    advice = f'if it only has a new name and place, give it id = "{identity}"'
    return f"{name} is removed, and with it {_join_with_and(discarded)}; {advice}"


def _redefinition_message(name: str, changes: str, qa_state: ChannelQaState, loses_samples: bool) -> str:
    discarded = _qa_items(qa_state)
    if loses_samples:
        discarded.append("its samples so far in this period")
    if not discarded:
        discarded.append("nothing so far")
    return f"{name} gets a new meaning ({changes}), and loses {_join_with_and(discarded)}"


def _qa_items(qa_state: ChannelQaState) -> list[str]:
    """Return a description of each thing that the logbook holds for a channel."""
    items = []
    if qa_state.calibrations:
        items.append("its QAL2 function")
    if qa_state.charts:
        items.append("its control charts")
    if qa_state.references:
        items.append("its logged references")
    return items


def _join_with_and(items: list[str]) -> str:
    """Join texts as "a, b and c"."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"
