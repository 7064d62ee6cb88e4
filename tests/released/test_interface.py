"""Every call and command line that release 0.1.0 took is still taken."""

from pathlib import Path

import pytest

from tests.released import interface
from tests.released.recorded import recorded

RELEASED = recorded("interface")
#: Defaults that are now worked out from the input. The old values are still taken, and mean what they meant.
NOW_FOUND = {("recover_image", "window"): "'auto'", ("recover_image", "samples"): "None"}


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_takes_the_arguments_that_it_took(name):
    old, new = RELEASED["names"][name], interface.described(name)
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    if "parameters" not in old:
        return
    now = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(new["parameters"])}
    for place, (argument, kind, default) in enumerate(old["parameters"]):
        new_place, new_kind, new_default = now.pop(argument)
        assert kind == "KEYWORD_ONLY" or (new_place, new_kind) == (place, kind), argument
        assert NOW_FOUND.get((name, argument), default) in (None, new_default), argument
    assert [
        argument for argument, (_, kind, default) in now.items() if not default and "VAR" not in kind
    ] == []


def test_the_commands_and_scripts_take_the_flags_that_they_took():
    present = interface.flags(Path(__file__).parents[2])
    for command, flags in RELEASED["flags"].items():
        for flag, old in flags.items():
            new = present[command].pop(flag)
            assert new["takes_value"] == old["takes_value"], (command, flag)
            assert new["required"] <= old["required"], (command, flag)
            assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), (command, flag)
        assert [flag for flag, new in present[command].items() if new["required"]] == []
