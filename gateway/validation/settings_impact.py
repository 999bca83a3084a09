"""What new settings would cost of the logbook's charts, functions and alarms, and of the open period."""

from collections.abc import Iterator

from config.formulas import Derivation
from config.identity import meanings, redefinitions
from config.site import Site
from gateway.validation.entries import LogbookEntry
from gateway.validation.qa_state import ChannelQaState, standing_of


def losses(old: Site, new: Site, entries: list[LogbookEntry]) -> Iterator[str]:
    """`new` has its identities."""
    before, after, redefined = standing_of(entries, old), standing_of(entries, new), redefinitions(old, new)
    new_names = {new.id_of(name): name for name in new.all_channels}
    old_meanings, new_meanings = meanings(old), meanings(new)
    old_bases, new_bases = Derivation(old).bases, Derivation(new).bases
    for old_name in old.all_channels:
        name, standing = new_names.get(old.id_of(old_name)), before.of(old_name)
        held = _held(standing)
        if name is None:
            lost = [*held, *["its alarm"] * bool(standing.signals), "its mean for this period"]
            advice = f'if it only has a new name and place, give it id = "{old.id_of(old_name)}"'
            yield f"{old_name} is removed, and with it {_listed(lost)}; {advice}"
            continue
        is_parted = (old_meanings[old_name], old_bases[old_name]) != (new_meanings[name], new_bases[name])
        if name in redefined:
            lost = [*held, *["its samples so far in this period"] * is_parted] or ["nothing so far"]
            yield f"{name} gets a new meaning ({redefined[name]}), and loses {_listed(lost)}"
        elif is_parted:
            yield f"{name} gets a new basis, and loses its samples so far in this period"
        was, now = old.validation.get(old_name), new.validation.get(name)
        if was and not now:
            yield f"{name} is no longer checked"
        if (
            was
            and now
            and "unit from" in redefined.get(name, "")
            and was.span.reference == now.span.reference
        ):
            yield f"{name} has a new unit but the same span reference, {now.span.reference:g}; convert it, and s_ams"
        if gone := [signal for signal in standing.signals if signal not in after.of(name).signals]:
            yield f"{name} no longer signals {_listed(gone)}"


def _held(standing: ChannelQaState) -> list[str]:
    held = {
        "its QAL2 function": standing.calibrations,
        "its control charts": standing.charts,
        "its logged references": standing.references,
    }
    return [what for what, kept in held.items() if kept]


def _listed(things: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(things[:-1]), things[-1])))
