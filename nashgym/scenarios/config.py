"""The tables of a scenario file as dataclasses, whose annotations `validation` enforces.

Powers are linear here. The tables of the channel models are in `geometry` and `propagation`.
"""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from annotated_types import Ge, Gt, Le

from nashgym.scenarios.base import Impairments
from nashgym.scenarios.geometry import Cellular, Geometry, Mobility, Position, Positions
from nashgym.scenarios.propagation import Decibels, Fading, PathLoss

FORMAT_VERSION = 1

Count = Annotated[int, Ge(1)]
Power = Annotated[float, Gt(0), Le(1e60)]
Probability = Annotated[float, Ge(0), Le(1)]
PerLink = Power | tuple[Power, ...]
Weight = Annotated[float, Ge(1e-12), Le(1e12)]
CircuitPower = Annotated[float, Ge(1e-60), Le(1e60)]
# The keys of `envs.observations.OBSERVATIONS`, so that a file is refused as it is read.
ObservationName = Literal[
    "local", "neighbours", "global", "payoff", "graph", "linear", "price", "linear-price"
]


@dataclass(frozen=True)
class RateConfig:
    """Each link maximises its rate."""


@dataclass(frozen=True)
class WeightedRateConfig:
    weights: Weight | tuple[Weight, ...] | None = None
    weight_range: tuple[Weight, Weight] | None = None  # uniform, for each link and episode

    def __post_init__(self) -> None:
        if (self.weights is None) == (self.weight_range is None):
            raise ValueError("give either weights or weight_range")
        if self.weight_range and self.weight_range[0] > self.weight_range[1]:
            raise ValueError("weight_range must be [lowest, highest]")


@dataclass(frozen=True)
class EnergyEfficiencyConfig:
    circuit_power: CircuitPower | tuple[CircuitPower, ...]


@dataclass(frozen=True)
class ProportionalFairConfig:
    smoothing: Annotated[float, Gt(0), Le(1)] = 0.05  # the share of each new rate in the mean


UtilityConfig = RateConfig | WeightedRateConfig | EnergyEfficiencyConfig | ProportionalFairConfig
UTILITIES: dict[str, type[UtilityConfig]] = {
    "rate": RateConfig,
    "weighted-rate": WeightedRateConfig,
    "energy-efficiency": EnergyEfficiencyConfig,
    "proportional-fair": ProportionalFairConfig,
}


@dataclass(frozen=True)
class Gains:
    """Mean gains, on top of any path loss."""

    direct_db: Decibels = 0.0
    cross_db: Decibels = 0.0
    shadowing_db: Annotated[float, Ge(0), Le(30)] = 0.0
    shared_receiver: bool = False  # every pair has one and the same channel
    own_channels: bool = False  # to that receiver, each transmitter has a channel of its own

    def __post_init__(self) -> None:
        if self.own_channels and not self.shared_receiver:
            raise ValueError("own_channels needs shared_receiver = true")


@dataclass(frozen=True)
class PrimaryUser:
    """A receiver that is protected from the links' interference.

    Each link may cause it `limit` in total ("soft"), `limit` on any carrier ("peak"), or nothing
    at all ("null"). With `shared`, the limit is for all links together.
    """

    kind: Literal["soft", "peak", "null"] = "soft"
    limit: Power | None = None
    shared: bool = False
    gain_db: Decibels = 0.0
    antennas: Annotated[int, Ge(1), Le(64)] = 1
    position_m: Position | None = None  # with a position, path loss and shadowing apply
    switch_off: Probability = 0.0  # in each step
    switch_on: Probability = 1.0

    def __post_init__(self) -> None:
        if (self.kind == "null") != (self.limit is None):
            raise ValueError('a primary user needs a limit, unless its kind is "null"')
        if self.shared and self.kind == "null":
            raise ValueError('kind = "null" leaves nothing to share, so drop shared = true')
        if self.switch_on == self.switch_off == 0:
            raise ValueError("switch_on and switch_off cannot both be 0")


@dataclass(frozen=True)
class DataConfig:
    """The [data] table: the arguments of `load_channels`, and how the samples are split."""

    path: str
    variable: str | None = None
    axes: str | tuple[str, ...] | None = None
    kind: str | None = None
    sizes: dict[str, int] | None = None
    select: dict[str, int] | None = None
    links: int | None = None
    encoding: str | None = None
    columns: dict[str, str | int | tuple[str | int, ...]] | None = None
    serves: tuple[int | str, ...] | dict[str, int | str] | None = None
    trace: bool = False
    test_fraction: float = 0.2
    test_path: str | None = None
    test_variable: str | None = None
    validation_fraction: float | None = None
    split: Literal["test", "validation"] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Later keys are left out unless set, so that stored sweeps keep their fingerprints."""
        later = ("test_path", "test_variable", "validation_fraction", "split")
        return {k: v for k, v in vars(self).items() if v is not None or k not in later}


@dataclass(frozen=True)
class ScenarioConfig:
    """The top-level keys that every scenario file may have."""

    description: str = ""
    observation: ObservationName = "local"
    noise: PerLink = 1.0
    budget: PerLink = 1.0
    mask: PerLink | None = None
    merit_weights: tuple[float, ...] | None = None
    merit_weight_range: tuple[Weight, Weight] | None = None  # log-uniform, by link and episode
    impairments: Impairments = field(default_factory=Impairments)
    utility: UtilityConfig = field(default_factory=RateConfig)
    max_sinr: Power | None = None

    def __post_init__(self) -> None:
        if self.max_sinr is not None and isinstance(self.utility, EnergyEfficiencyConfig):
            raise ValueError("max_sinr cannot go with energy efficiency, so drop one of them")
        if self.merit_weight_range and self.merit_weights is not None:
            raise ValueError("give either merit_weights or merit_weight_range")
        if self.merit_weight_range and self.merit_weight_range[0] > self.merit_weight_range[1]:
            raise ValueError("merit_weight_range must be [lowest, highest]")


@dataclass(frozen=True, kw_only=True)
class DataScenarioConfig(ScenarioConfig):
    """A scenario whose channels come from a file."""

    data: DataConfig


@dataclass(frozen=True, kw_only=True)
class SimulatedConfig(ScenarioConfig):
    """A scenario whose channels come from the models."""

    links: Count
    carriers: Count = 1
    rx_antennas: Count | None = None
    tx_antennas: Count | None = None
    antenna_budget: Power | None = None
    budget_spread_db: Annotated[float, Ge(0), Le(30)] = 0.0  # either way, by link and episode
    gains: Gains = field(default_factory=Gains)
    fading: Fading = field(default_factory=Fading)
    geometry: Geometry | None = None
    path_loss: PathLoss | None = None
    mobility: Mobility | None = None
    primary_users: tuple[PrimaryUser, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mobility is not None and self.geometry is None:
            raise ValueError("[mobility] needs a [geometry] to move in")
        if len({user.kind for user in self.primary_users if user.shared}) > 1:
            raise ValueError('shared limits must be all of kind "soft" or all of kind "peak"')
        if (self.geometry is None) != (self.path_loss is None):
            raise ValueError("[geometry] and [path_loss] go together")
        if self.geometry is None and any(user.position_m for user in self.primary_users):
            raise ValueError("a primary user's position_m needs a [geometry]")
        if self.geometry is not None and self.gains.shared_receiver:
            raise ValueError("a shared receiver has no [geometry]")
        if len(self.primary_users) > 64:
            raise ValueError(f"{len(self.primary_users)} primary users are above the limit of 64")
        names = ("noise", "budget", "mask", "merit_weights")
        lists: dict[str, Any] = {name: getattr(self, name) for name in names}
        if isinstance(self.geometry, Positions):
            lists |= vars(self.geometry)
        for name, values in lists.items():
            if isinstance(values, tuple | list) and len(values) != self.links:
                raise ValueError(f"{name} has {len(values)} entries for {self.links} links")
        simple = all((u.shared or u.kind == "soft") and u.antennas == 1 for u in self.primary_users)
        if not self.is_mimo and not (simple and self.antenna_budget is None):
            raise ValueError(
                'antenna_budget, and primary users with antennas, "null" or an unshared "peak", '
                "need a MIMO scenario: set tx_antennas and rx_antennas"
            )

    @property
    def is_mimo(self) -> bool:
        return self.rx_antennas is not None or self.tx_antennas is not None

    @property
    def antennas(self) -> tuple[int, int]:
        return self.rx_antennas or 1, self.tx_antennas or 1

    @property
    def numbers_drawn(self) -> int:
        """The size of the largest array that drawing one game needs."""
        (rx, tx), taps = self.antennas, self.fading.taps
        sites = max(self.links, self.geometry.cells if isinstance(self.geometry, Cellular) else 0)
        rx_total = self.links * rx + sum(user.antennas for user in self.primary_users)
        return max(rx_total * sites * tx * max(taps, self.carriers), taps * self.carriers)
