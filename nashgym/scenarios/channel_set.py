"""`load_channels`, and the channels of a user's file as games and as a scenario."""

import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, get_args

import numpy as np

from nashgym.channel_files.axes import Axes
from nashgym.channel_files.labels import COLUMN_NAMES
from nashgym.channel_files.read import read_channels
from nashgym.channel_files.units import KINDS, warn
from nashgym.checks import Array, numeric_array, one_of, read_only, real_number, whole_number
from nashgym.games.radio import RadioBatch, RadioGame
from nashgym.games.siso.game import SisoGame
from nashgym.scenarios.base import ChannelProcess, EpisodeState, Impairments, Scenario
from nashgym.scenarios.config import ObservationName
from nashgym.scenarios.tables import DECIBEL_KEYS
from nashgym.spelling import counted

LOWEST_SNR_DB, HIGHEST_SNR_DB = -60.0, 150.0  # beyond these, units are likely to be wrong


def load_channels(
    path: str | os.PathLike[str],
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    kind: str = "power",
    *,
    sizes: Mapping[str, int] | None = None,
    select: Mapping[str, int] | None = None,
    links: int | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    serves: Sequence[int | str] | Mapping[Any, int | str] | None = None,
) -> "ChannelSet":
    """Read the channels from every transmitter (tx) to every receiver (rx) from a file.

    Args:
        path: A .npy, .npz, .mat, HDF5 or CSV file, perhaps gzipped. Nothing is ever unpickled.
        variable: The array, where the file has several; "sim.G" is a field of a struct or group.
        axes: The array's axes in order, from sample, rx, tx, carrier, rx_antenna and tx_antenna;
            by default "sample,rx,tx". `*` joins axes stored as one, the last varying fastest.
        kind: "power" for |h|^2, "amplitude" for |h|, "complex" for h, "db" for 10 log10 |h|^2,
            and "loss_db" for its negative.
        sizes: Sizes that the shape leaves open where axes are joined, such as `{"rx": 3}`.
        select: One index to keep on an axis, which may have any name, such as `{"user": 0}`.
        links: Keep only this many links, the first ones.
        encoding: A text file's encoding, if it is not recognised.
        columns: The column of a table that holds each axis and "gain" (or "real" and "imag"), by
            label or by position from 0. "gain" may be a list, or a pattern such as "g*".
        serves: The links, as `{transmitter: receiver}` by label or, where there are no labels, by
            index from 0. Or a list with the receiver of every transmitter.

    Returns:
        A `ChannelSet`. A file that is damaged or ambiguous raises a `ValueError` instead.

    Example:
        >>> import nashgym, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "gains.csv")
        ...     _ = path.write_text("rx,tx,gain_db\\n1,1,0\\n1,2,-10\\n2,1,-20\\n2,2,0")
        ...     channels = nashgym.load_channels(path, kind="db")
        >>> channels.summary
        "1 sample, 2 links, 1 carrier, gains from -20.0 to 0.0 dB. The gains are column 'gain_db'."
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file, got {path!r:.60}.")
    if not isinstance(variable, str | None):
        raise ValueError(f"variable must be a name, got {variable!r:.60}.")
    if not isinstance(columns, Mapping | None):
        raise ValueError(f"columns must be a table such as {{'rx': 'dst'}}, got {columns!r:.60}.")
    kind = one_of("kind", kind.lower() if isinstance(kind, str) else kind, KINDS)
    parsed = Axes.parse(axes, sizes, select, serves, links)
    for role in columns or ():
        one_of("use of a column", role, [*COLUMN_NAMES, *parsed.select])
    file = Path(os.path.expanduser(path))
    values, remarks = read_channels(file, variable, parsed, kind, encoding, columns or {})
    return ChannelSet(values, file.name, remarks)


class ChannelSet:
    """Samples of the channels between I links on N carriers, as `load_channels` returns them.

    `game` makes one sample a game, and `scenario` makes them all a scenario. `len()` counts them.

    Args:
        values: Linear power gains (samples, rx, tx, N), or complex channels with two more axes.
        name: What to call them.
        remarks: Sentences on the choices made in reading them, and on what was passed over.

    Example:
        >>> import numpy as np
        >>> channels = ChannelSet(np.full((5, 1, 1, 1), 3.0), "one link")
        >>> channels.game(0, noise=1.0, budget=1.0).rates([[1.0]])
        array([2.])
    """

    def __init__(self, values: Array, name: str, remarks: Sequence[str] = ()) -> None:
        self._values, self._name, self._remarks = values, name, remarks

    @property
    def summary(self) -> str:
        """What was read: the counts, the range of the gains that are not zero, and any remarks."""
        samples, links, _, carriers, *antennas = self._values.shape
        counts = {"sample": samples, "link": links, "carrier": carriers}
        parts = [counted(count, name) for name, count in counts.items()]
        parts += [f"{antennas[0]} x {antennas[1]} antennas"] if antennas else []
        powers = np.abs(self._values) ** 2 if antennas else self._values
        if powers.any():
            low, high = 10 * np.log10([powers.min(where=powers > 0, initial=np.inf), powers.max()])
            parts.append(f"gains from {low:.1f} to {high:.1f} dB")
        if zeros := powers.size - np.count_nonzero(powers):
            parts.append(f"{zeros:,} of them zero")
        return " ".join([", ".join(parts) + ".", *self._remarks])

    @property
    def values(self) -> Array:
        """Power gains (S, I, I, N), or complex channels (S, I, I, N, nR, nT). Read-only."""
        return read_only(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        samples, links, _, carriers, *antennas = self._values.shape
        mimo = f", antennas={antennas[0]}x{antennas[1]}" if antennas else ""
        return f"ChannelSet({self._name!r}, {samples=}, {links=}, {carriers=}{mimo})"

    def __str__(self) -> str:
        return f"{self!r}\n{self.summary}"

    def game(self, index: int = 0, noise: Any = 1.0, budget: Any = 1.0, **limits: Any) -> RadioGame:
        """One sample as a `SisoGame` or, with antenna axes, a `MimoGame`.

        Further arguments, such as `mask`, go to that class. `noise_dbm`, `budget_db` and the like
        give powers in decibels, as in a scenario file. A negative index counts from the end.
        """
        if whole_number("index", index, -(count := len(self))) >= count:
            raise ValueError(f"index must be below {count}, the number of samples, got {index}.")
        return _checked_game(self._values[index][None], noise, budget, limits)

    def scenario(
        self,
        noise: Any = 1.0,
        budget: Any = 1.0,
        trace: bool = False,
        test_fraction: float | None = None,
        *,
        test: "ChannelSet | None" = None,
        validation_fraction: float = 0.0,
        split: str = "test",
        name: str | None = None,
        observation: str = "local",
        impairments: Impairments | None = None,
        **limits: Any,
    ) -> Scenario:
        """The samples as a scenario for environments, training and evaluation.

        Args:
            noise, budget, limits: As for `game`, and the same for every sample.
            trace: Whether the samples follow each other in time, one a step. Otherwise an
                episode keeps the sample that it draws.
            test_fraction: The share of samples, at the end of the file, that evaluation uses
                and training never sees; by default 0.2. With 0, both use the same samples.
            test: In place of that, the channels of another file to test on.
            validation_fraction: The share of this file's samples, just before any test samples,
                that is kept from training to tune on.
            split: The samples that evaluation uses, "test" or "validation".
        """
        values, summary, usual_name = self._values, self.summary, self._name
        template = _checked_game(values, noise, budget, dict(limits)).batch
        if test is not None:
            self._check_test(test, test_fraction)
            _checked_game(test._values, noise, budget, limits)
            values, test_fraction = np.concatenate([values, test._values]), 0
            summary += f" The test samples are from {test._name}: {test.summary}"
            usual_name += f" + {test._name}" if test._name != self._name else ""
        if one_of("split", split, ("test", "validation")) == "validation":
            usual_name = f"{self._name} (validation)"
        return DataScenario(
            values,
            template,
            _Split.of(len(self), len(values), test_fraction, validation_fraction, split),
            summary=summary,
            trace=trace,
            name=usual_name if name is None else name,
            observation=observation,
            impairments=Impairments() if impairments is None else impairments,
        )

    def _check_test(self, test: Any, test_fraction: float | None) -> None:
        if not isinstance(test, ChannelSet):
            raise ValueError(f"test must be what load_channels returns, got {test!r:.60}.")
        if test_fraction is not None:
            raise ValueError("The test samples are given apart, so leave out test_fraction.")
        if test._values.shape[1:] != self._values.shape[1:]:
            raise ValueError(
                f"The test samples must have the links, carriers and antennas of {self!r}, "
                f"got {test!r}."
            )
        known = {hash(sample.tobytes()) for sample in self._values}
        if shared := sum(hash(sample.tobytes()) in known for sample in test._values):
            warn(
                f"{shared:,} of the {len(test):,} test samples of {test._name} are also in "
                f"{self._name}, so they are not held out. Were both drawn with one seed?"
            )


def _checked_game(samples: Array, noise: Any, budget: Any, limits: dict[str, Any]) -> RadioGame:
    """The game on the strongest sample, with a warning if the samples' units look wrong."""
    game_class: Any = SisoGame
    if mimo := samples.ndim > 4:
        from nashgym.games.mimo.game import MimoGame

        game_class = MimoGame
    powers = {"noise": noise, "budget": budget}
    for key in [key for key in limits if key in DECIBEL_KEYS]:
        name, offset = DECIBEL_KEYS[key]
        if name in limits or not np.array_equal(powers.get(name, 1), 1):
            raise ValueError(f"{name} is given twice, in different units.")
        limits[name] = 10 ** ((numeric_array(key, limits.pop(key)) + offset) / 10)
    known = list(inspect.signature(game_class).parameters)[1:]
    for argument in limits:
        one_of(f"{game_class.__name__} argument", argument, known)
    # If the game's checks accept the strongest sample, they accept them all.
    peaks = np.abs(samples).reshape(len(samples), -1).max(axis=1)
    game = game_class(samples[peaks.argmax()], **(powers | limits))
    noise = np.einsum("ikaa->ika", game.noise).real if mimo else game.noise
    direct = np.einsum("sii...->si...", samples).reshape(*samples.shape[:2], -1)
    with np.errstate(over="ignore"):
        gains = (np.abs(direct) ** 2 if mimo else direct).mean(axis=2)
        snr = gains * game.budget / noise.reshape(len(noise), -1).mean(axis=1)
    snr_db = 10 * np.log10(np.median(snr[snr > 0])) if (snr > 0).any() else 0.0
    if not LOWEST_SNR_DB <= snr_db <= HIGHEST_SNR_DB:
        warn(
            f"The median direct SNR (gain * budget / noise) is {snr_db:.0f} dB, which suggests a "
            "mistake in units. Give noise and budget as linear powers in one unit, and check kind."
        )
    return game


class _Split(NamedTuple):
    """The samples that training draws from, and those that evaluation does."""

    train: range
    held_out: range
    description: str
    too_few: bool  # whether a test part was asked of a single sample

    @classmethod
    def of(
        cls, own: int, total: int, test_fraction: float | None, validation_fraction: float, use: str
    ) -> Self:
        """The parts lie in the order train, validation, test. All after the `own` are for test."""
        test_fraction = 0.2 if test_fraction is None else test_fraction
        if real_number("test_fraction", test_fraction, 0, 1) == 1:
            raise ValueError("test_fraction must be below 1. To evaluate on every sample, pass 0.")
        tested = min(max(round(test_fraction * own), 1), own - 1) if test_fraction else total - own
        share = real_number("validation_fraction", validation_fraction, 0, 1)
        validated = max(round(share * own), 1) if share else 0
        train = range(total - tested - validated)
        if not train:
            raise ValueError(
                f"validation_fraction={share:g} leaves none of the {own:,} samples to train on."
            )
        if use == "validation" and not validated:
            raise ValueError("split='validation' needs a validation_fraction, such as 0.1.")
        description = f"the last {tested:,} held out" if tested else "none held out"
        held_out = range(total - tested, total) if tested else train
        if validated:
            description += f" to test on, and {validated:,} to tune on"
        if use == "validation":
            held_out = range(train.stop, train.stop + validated)
            description += ", which evaluation uses"
        return cls(train, held_out, description, bool(test_fraction) and not tested)


class DataScenario(Scenario):
    """Training and evaluation each draw from their own part of the samples in `values`.

    Evaluation meets every held-out sample once, in an order set by its seed, before any again.
    A trace starts at the drawn sample and turns back at either end of its own split, so the
    channel never jumps and never crosses into the other split. `template` is one game, whose
    noise and limits all the games have.
    """

    def __init__(
        self,
        values: Array,
        template: RadioBatch,
        split: _Split,
        *,
        summary: str,
        trace: bool,
        name: str,
        observation: str,
        impairments: Impairments,
    ) -> None:
        if not isinstance(trace, bool | np.bool_):
            raise ValueError(f"trace must be True or False, got {trace!r:.60}.")
        if not isinstance(impairments, Impairments):
            raise ValueError(f"impairments must be an Impairments, got {impairments!r:.60}.")
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be some text, got {name!r:.60}.")
        self.name, self.impairments, self.summary = name, impairments, summary
        self.observation = one_of("observation", observation, get_args(ObservationName))
        self._values, self._template, self._trace = values, template, bool(trace)

        samples, links, _, carriers = values.shape[:4]
        self._train, self._test, self._too_few_to_split = split.train, split.held_out, split.too_few
        self.description = (
            f"Channels from a file, {'a trace in time' if trace else 'drawn independently'}. "
            f"Links: {links}. Carriers: {carriers}. Samples: {samples:,}, {split.description}."
        )

    def start(self, rngs: Sequence[np.random.Generator], held_out: bool = False) -> EpisodeState:
        split = self._test if held_out else self._train
        if held_out:
            drawn = self._held_out_draws(rngs)
        else:
            drawn = np.array([rng.integers(len(split)) for rng in rngs])
        values = self._values[split.start : split.stop]
        trace = _Trace(self._template, values, drawn) if self._trace and len(split) > 1 else None
        return EpisodeState(self._template.with_channels(values[drawn]), trace)

    def repeated_games(self, seed: int, episodes: int) -> int:
        return episodes if seed else 0  # a seed only sets the order of the held-out samples

    def _held_out_draws(self, rngs: Sequence[np.random.Generator]) -> Array:
        """For each episode, the index of its sample within the held-out split."""
        count, drawn, repeats = len(self._test), [], False
        orders: dict[str, Array] = {}
        for rng in rngs:
            # An evaluation's generators share its seed, and are numbered by episode.
            origin = rng.bit_generator.seed_seq
            if isinstance(origin, np.random.SeedSequence) and origin.spawn_key:
                seed, episode = str(origin.entropy), origin.spawn_key[-1]
                if seed not in orders:
                    orders[seed] = np.random.default_rng(origin.entropy).permutation(count)
                drawn.append(orders[seed][episode % count])
                repeats |= episode >= count
            else:
                drawn.append(rng.integers(count))
        if self._too_few_to_split:
            warn(
                f"{self.name} has one sample, so nothing is held out: every episode meets the "
                "channel that training met. Pass test_fraction=0 if that is what you want."
            )
        elif repeats and len(self._values) > 1:
            warn(
                f"{self.name} has only {count:,} samples to evaluate on. Further episodes repeat "
                f"them, which makes confidence intervals too narrow. Pass episodes={count}."
            )
        return np.array(drawn)


class _Trace(ChannelProcess):
    """Moves through `values` one sample a step, forwards and then backwards."""

    def __init__(self, template: RadioBatch, values: Array, starts: Array) -> None:
        self._template, self._values, self._times = template, values, starts

    def advance(self) -> tuple[RadioBatch, None, None]:
        last = len(self._values) - 1
        self._times = (self._times + 1) % (2 * last)
        channels = self._values[last - abs(self._times - last)]
        return self._template.with_channels(channels), None, None
