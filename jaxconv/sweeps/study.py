"""A config with its inputs read and its points laid out."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxconv.core.devices import computing, find_devices
from jaxconv.sweeps.definitions import Definitions
from jaxconv.sweeps.loading import Loader
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.points import CHOSEN, CONVERGED, HISTORY, SAVED, Group, LeftOut, expand
from jaxconv.sweeps.programs import Devices
from jaxconv.sweeps.schema import Config
from jaxconv.sweeps.scores import ISNR, Metric, find_metric, ordered_metrics


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    config: Config
    definitions: Definitions
    loader: Loader
    dtype: np.dtype
    metrics: list[Metric]  # Those of the tables: the config's, and the ISNR.
    groups: list[Group]
    skipped: list[str]

    @functools.cached_property
    def devices(self) -> Devices:
        return Devices(find_devices(self.config.run.device))

    @property
    def points(self) -> int:
        return sum(len(group.rows) * len(group.draws) for group in self.groups)

    @property
    def columns(self) -> list[str]:
        """What is stored of each point."""
        sweep = self.config.sweep
        optional = [SAVED] * self.config.run.save + [HISTORY] * sweep.history
        return [*(name for name in sweep.metrics if name != ISNR), CHOSEN, CONVERGED, *optional]


@contextlib.contextmanager
def prepared(
    config: Config, plugins: Plugins, left_out: LeftOut = (), first_hashes: Mapping[str, str] = {}
) -> Iterator[Study]:
    """The study, with JAX set to its precision and its device.

    `left_out` and `first_hashes` are those of the record of the folder that it goes on with.
    """
    definitions = Definitions(plugins, first_hashes)
    loader, machine = Loader(config.problem, plugins), config.run
    with jax.enable_x64(find_devices(machine.device)[0].platform != "tpu"):
        scenarios = loader.scenarios()
    with computing(machine.dtype, machine.device, loader.wide) as (dtype, _):
        metrics = [
            find_metric(name, plugins) for name in ordered_metrics([*config.sweep.metrics, ISNR])
        ]
        for scenario in scenarios:
            scenario.check()
        groups, skipped = expand(config.sweep, scenarios, dtype, definitions, left_out)
        yield Study(config, definitions, loader, dtype, metrics, groups, skipped)
