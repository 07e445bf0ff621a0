"""A killed run is found by a digest of its settings, which must stay what the first release computed."""

import json
from pathlib import Path

from hydra import compose, initialize_config_module

from torchssim.experiments.command import choices
from torchssim.experiments.command.identity import run_name

RELEASED = json.loads((Path(__file__).parents[1] / "saved" / "run_names.json").read_text("utf-8"))


def names(commands):
    choices.register()
    with initialize_config_module("torchssim.conf", version_base="1.3"):
        return {command: run_name(compose("config", command.split())) for command in commands}


def test_released_commands_find_their_checkpoints():
    assert names(RELEASED) == RELEASED


def test_only_settings_that_change_the_result_change_the_name():
    plain, quiet, other = names(["", "progress=false checkpoint_seconds=5", "seed=1"]).values()
    assert plain == quiet != other
