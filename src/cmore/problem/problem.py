"""What is tuned, what is observed and what is wanted, said once in the user's words."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.arrays import eight_bit_scale, one_context
from cmore._util.checks import Array, moderate, shaped
from cmore._util.contexts import Shape, as_shape, flatten, image_axes
from cmore.problem import printing, scales, serialization, values
from cmore.problem.contexts import split_context
from cmore.problem.labels import by_name, in_order
from cmore.problem.linear import Constraint
from cmore.problem.names import check_names
from cmore.problem.outcomes import Outcome, OutcomeGoals
from cmore.problem.variables import Parameter, Sensor

if TYPE_CHECKING:
    from cmore._storage import PathLike
    from cmore.problem.feasible import FeasibleSet

Reader = Callable[..., Array]  # as `readers.images.to_context`


@dataclass(frozen=True, eq=False)
class Problem:
    """Named parameters, context variables and outcomes, and a goal. Make one with `load`.

    Values take three forms. People give and get them by name. They are *stored* as arrays in the
    user's units: every parameter, also the fixed ones; and the frames' values followed by one
    number per sensor, or all of a vector's. A choice is stored as its position. The optimiser gets
    them *encoded*.

    Every context is an array of `array_size` values, and then the `separate_sensors`. A *plain*
    problem, which a study made without a problem file has, converts nothing: its context is the
    array alone, whose values its `sensors` only name, and its optimiser has the bounds and limits.
    With several cameras, `frame` and `array_shape` are the first's, and `more_frames` the others'.
    `eight_bit` is for picture studies of format 1, which divided 16-bit frames by 257.

    With targets and no goal, `has_reward` is False, and the score is the cost, to be minimised.
    `feasible_start` is kept where there are constraints, as finding it takes SciPy.
    `once_varied` names the fixed parameters that past trials ran at other values. The optimiser
    gets their distance from today's value as context, so that it still learns from those trials.
    """

    parameters: tuple[Parameter, ...]
    sensors: tuple[Sensor, ...] = ()
    frame: str | None = None
    array_shape: Shape = ()
    outcome_specs: tuple[Outcome, ...] = ()
    minimize: bool = False
    is_plain: bool = False
    eight_bit: bool = False
    recent: tuple[tuple[Any, ...], ...] = field(default=(), repr=False)
    has_reward: bool = True
    constraints: tuple[Constraint, ...] = ()
    feasible_start: tuple[float, ...] = field(default=(), repr=False)
    once_varied: tuple[str, ...] = field(default=(), repr=False)
    more_frames: tuple[tuple[str, Shape], ...] = ()

    @staticmethod
    def load(path: PathLike) -> Problem:
        """Read a problem file.

        Args:
            path: A TOML file with the tables `params`, `context`, `outcomes` and `constraints`.

        Returns:
            The problem that it describes.

        Raises:
            OSError: If the file cannot be read.
            ValueError: If it is not a valid problem. The message names the key at fault.
        """
        from cmore.problem import file

        try:
            return Problem.from_dict(file.read(Path(path)))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @staticmethod
    def from_dict(tables: Mapping[str, Any]) -> Problem:
        """Make a problem without a file.

        Args:
            tables: What a problem file would hold, such as
                `{"params": {"speed": {"low": 0, "high": 1}}}`.

        Returns:
            The problem that they describe.

        Raises:
            ValueError: If it is not a valid problem. The message names the key at fault.

        Example:
            >>> params = {"nozzle": {"choices": ["fine", "wide"]}, "speed": {"low": 0, "high": 9}}
            >>> problem = Problem.from_dict({"params": params, "context": {"load": {"unit": "kg"}}})
            >>> problem.named([1, 2.5])
            {'nozzle': 'wide', 'speed': 2.5}
            >>> problem.named_context(problem.context({"load": "3 kg"}))
            {'load': 3.0}
        """
        from cmore.problem import file

        return Problem(**file.parse(tables))._with_feasible_start(move=False)

    @staticmethod
    def plain(
        n_params: int,
        context_shape: int | Sequence[int],
        names: Sequence[str] | None = None,
        context_names: Sequence[str] | None = None,
    ) -> Problem:
        """The problem of a study whose optimiser has the start, sigma and bounds."""
        shape = as_shape(context_shape)
        params, sensors = check_names(names, context_names, n_params, math.prod(shape))
        variables = tuple(map(Parameter, params)), tuple(map(Sensor, sensors))
        return Problem(*variables, array_shape=shape, is_plain=True)

    def to_json(self) -> str:
        """Everything, also what has been `seen`."""
        return serialization.dumps({part.name: getattr(self, part.name) for part in fields(self)})

    @staticmethod
    def from_json(text: str) -> Problem:
        """The inverse of `to_json`, also of earlier releases."""
        return Problem(**serialization.loads(text))

    def __getstate__(self) -> str:
        return self.to_json()

    def __setstate__(self, state: str | dict[str, Any]) -> None:
        if isinstance(state, dict):  # the fields of version 1, as they were pickled
            state = serialization.dumps(state, version=1)
        self.__dict__.update(serialization.loads(state))

    def with_bounds(self, bounds: ArrayLike) -> Problem:
        """A copy with a new low and high, in the user's units, for each parameter that is tuned."""
        from cmore.problem.parameters import bounded

        limits = iter(shaped("bounds", bounds, (len(self.free), 2), finite=False).tolist())
        changed = (bounded(p, *next(limits)) if p in self.free else p for p in self.parameters)
        return replace(self, parameters=tuple(changed))._with_feasible_start(move=True)

    def with_policy_bounds(self, bounds: Array | None) -> Problem:
        """A copy whose parameters have their ranges, which a plain problem leaves to its policy."""
        if not self.is_plain or bounds is None:
            return self
        pairs = zip(self.parameters, bounds.tolist(), strict=True)
        return replace(self, parameters=tuple(p._replace(low=a, high=b) for p, (a, b) in pairs))

    def with_context_names(self, names: Sequence[str] | None) -> Problem:
        """A copy with names for the values of a bare context, unless it has them already."""
        if not names or tuple(names) == self.context_names:
            return self
        if self.sensors or not self.has_bare_context:
            raise ValueError(f"context_names: expected the study's own, {self.context_names}")
        _, checked = check_names(self.names, names, len(self.names), self.array_size)
        return replace(self, sensors=tuple(map(Sensor, checked)))

    def _with_feasible_start(self, move: bool) -> Problem:
        """Refuses impossible constraints and, unless it may `move` them, starts that break one."""
        if not self.constraints:
            return self
        from cmore.problem.feasible import FeasibleSet

        start = FeasibleSet.of(self.parameters, self.constraints, move_start=move).start.tolist()
        moved = {p.name: x for p, x in zip(self.free, start, strict=True) if p.start is not None}
        parameters = tuple(p._replace(start=moved.get(p.name, p.start)) for p in self.parameters)
        return replace(self, parameters=parameters, feasible_start=tuple(start))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._declared() == other._declared()

    def _declared(self) -> str:
        offered = tuple(p._replace(choices=p.offered) for p in self.parameters)
        return replace(
            self.unseen(), parameters=offered, feasible_start=(), once_varied=()
        ).to_json()

    def __hash__(self) -> int:
        return hash(self.names)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all parameters, also the fixed ones."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def context_names(self) -> tuple[str, ...]:
        """The sensors' names. The frames' are in `frames`."""
        return tuple(sensor.name for sensor in self.sensors)

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(outcome.name for outcome in self.outcome_specs)

    @property
    def free(self) -> tuple[Parameter, ...]:
        """The parameters that are tuned."""
        return tuple(parameter for parameter in self.parameters if parameter.value is None)

    @property
    def sign(self) -> float:
        """The optimiser's reward is the user's times this, and the other way round."""
        return -1.0 if self.minimize else 1.0

    @property
    def mean(self) -> Array:
        """The optimiser's start."""
        if self.feasible and (self.constraints or any(p.step for p in self.free)):
            return self.feasible.encode(self.feasible.start)
        return np.array([scales.start(parameter) for parameter in self.free])

    @property
    def sigma(self) -> Array:
        """How far the optimiser explores at first."""
        return np.array([scales.sigma(parameter) for parameter in self.free])

    @property
    def bounds(self) -> Array:
        """The optimiser's low and high for each free parameter."""
        return np.array([scales.limits(parameter) for parameter in self.free])

    @cached_property
    def goals(self) -> OutcomeGoals | None:
        """The outcomes' targets and limits for encoded contexts, if there are any."""
        widths = [sensor.n_inputs for sensor in self.sensors]
        columns = {s.name: -sum(widths[i:]) for i, s in enumerate(self.sensors) if s.required}
        return OutcomeGoals.of(self.outcome_specs, columns, self.has_reward)

    @cached_property
    def feasible(self) -> FeasibleSet | None:
        """The steps, integers and constraints for encoded parameters, if there are any."""
        if not self.constraints and not any(p.step or p.integer for p in self.free):
            return None
        from cmore.problem.feasible import FeasibleSet

        return FeasibleSet.of(self.parameters, self.constraints, self.feasible_start)

    @property
    def optimizer_options(self) -> dict[str, Any]:
        """The keywords that give `GlobalCMORE` the `goals`, the `feasible` set and any vectors."""
        options: dict[str, Any] = {"outcomes": self.goals, "constraints": self.feasible}
        options["vectors"] = self.vector_spans or None
        return {keyword: value for keyword, value in options.items() if value is not None}

    @property
    def frames(self) -> dict[str, Shape]:
        """The shape of each frame that has a name."""
        return {self.frame: self.array_shape, **dict(self.more_frames)} if self.frame else {}

    def with_frames(self, frames: Mapping[str, Shape]) -> Problem:
        """A copy whose context has these frames."""
        name, shape = next(iter(frames.items()), (None, ()))
        return replace(self, frame=name, array_shape=shape, more_frames=tuple(frames.items())[1:])

    @property
    def picture_shape(self) -> Shape | None:
        """The shape of the picture that the context is, or of the first that it has, if any."""
        return self.array_shape if image_axes(self.array_shape) else None

    @property
    def frame_shape(self) -> Any:
        """The optimiser's `frame_shape`: set only where a frame comes with others or sensors."""
        if self.more_frames:
            return self.array_shapes
        return self.array_shape if self.frame and (self.sensors or self.once_varied) else None

    @property
    def array_shapes(self) -> tuple[Shape, ...]:
        """Those of what comes before the `separate_sensors`: the frames, or a bare context."""
        return (self.array_shape, *dict(self.more_frames).values()) if self.array_shape else ()

    @property
    def array_size(self) -> int:
        """How many values those have."""
        return sum(map(math.prod, self.array_shapes))

    def arrays(self, context: Array) -> list[Array]:
        """Those of a stored context, each in its shape."""
        ends = accumulate(map(math.prod, self.array_shapes))
        parts = zip(np.split(np.ravel(context), list(ends)), self.array_shapes, strict=False)
        return [values.reshape(shape) for values, shape in parts]

    @property
    def frame_size(self) -> int:
        """How many values come before the sensors' in a context."""
        return self.array_size if self.frame else 0

    @property
    def has_bare_context(self) -> bool:
        """Whether a context is given as one array that has no name, and no missing value."""
        return bool(self.array_shape) and self.frame is None

    @property
    def separate_sensors(self) -> tuple[Sensor, ...]:
        """The sensors that are read one by one, and so may be missing, choices or vectors."""
        return () if self.has_bare_context else self.sensors

    @property
    def names_params(self) -> bool:
        """Whether replies, exports and `maximize` give parameters by name, and not as an array."""
        return not self.is_plain

    @property
    def numbers_outcomes(self) -> bool:
        """Whether any outcomes may be told, which are then called outcome0, outcome1, ..."""
        return self.is_plain

    @property
    def stored_shape(self) -> Shape:
        """The shape of one stored context."""
        width = sum(sensor.width for sensor in self.separate_sensors)
        return (self.array_size + width,) if width or self.more_frames else self.array_shape or (0,)

    @property
    def context_shape(self) -> Shape:
        """The shape of one encoded context, in which each choice has a value of its own."""
        width = self.n_varied_inputs + sum(sensor.n_inputs for sensor in self.separate_sensors)
        return (self.array_size + width,) if width else self.stored_shape

    @cached_property
    def sensor_spans(self) -> tuple[slice, ...]:
        """Where each sensor's values are in a stored context, counted after any frame."""
        ends = accumulate(sensor.width for sensor in self.sensors)
        return tuple(slice(end - s.width, end) for s, end in zip(self.sensors, ends, strict=True))

    @property
    def vector_spans(self) -> list[tuple[int, int]]:
        """Where each vector starts and stops in an encoded context, counted after any frame."""
        ends = accumulate((s.n_inputs for s in self.sensors), initial=self.n_varied_inputs)
        return [(at, at + s.size) for s, at in zip(self.sensors, ends, strict=False) if s.size]

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        """For each value of an encoded context after any frame, the variable that it is of."""
        names = [p.name for p in self._varied for _ in range(max(len(p.choices) - 1, 1))]
        for sensor in self.sensors:
            names += [sensor.name] * sensor.n_inputs
        return tuple(names)

    @property
    def n_varied_inputs(self) -> int:
        """How many of those values come first, and are of the parameters `once_varied`."""
        return sum(max(len(parameter.choices) - 1, 1) for parameter in self._varied)

    @property
    def _varied(self) -> list[Parameter]:
        return [self.parameters[self.names.index(name)] for name in self.once_varied]

    def context(self, given: Any, read: Reader | None = None) -> Array:
        """Check one context, and put it in the form in which it is stored.

        Args:
            given: Values by name or in order. A vector is a list, an array or its text.
            read: Turns a path, a file's bytes or a picture into an array. Without it, no file is
                opened. For a vector it is called as `read(source, (size,), vector=sensor)`.

        Returns:
            An array of `stored_shape`, with NaN for each missing reading.

        Raises:
            ValueError: If a name, a value, a unit or a length does not fit the problem.
        """
        if self.has_bare_context:
            ordered = in_order("context", given, self.context_names, "c", self.array_size)
            return self._array(ordered, self.array_shape, read)
        read_file = (lambda file, s: read(file, (s.size,), vector=s)) if read else None
        frames, readings = split_context(given, list(self.frames), self.sensors, read_file)
        arrays = []
        for frame, (name, shape) in zip(frames, self.frames.items(), strict=True):
            try:
                arrays.append(self._array(frame, shape, read))
            except ValueError as error:
                raise type(error)(f"{name}: {error}") if self.more_frames else error from None
        if self.sensors or not arrays:
            arrays.append(readings)
        return arrays[0] if len(arrays) == 1 else np.concatenate([*map(np.ravel, arrays)])

    def _array(self, given: Any, shape: Shape, read: Reader | None) -> Array:
        if read is not None:
            array = read(given, shape, eight_bit=self.eight_bit)
        else:
            array = one_context(eight_bit_scale(given) if self.eight_bit else given, shape)
        return array if array.dtype == np.uint8 else moderate("context", array)

    def params(self, given: Any, base: ArrayLike | None = None, *, logged: bool = False) -> Array:
        """Check parameters that were run, and put them in the form in which they are stored.

        They may be off their ranges, steps and constraints, as they may have been run so.

        Args:
            given: Values by name or in order. A choice is its word, or in an array its position.
            base: Stored parameters, which supply those that are not named.
            logged: Whether an integer may have a fraction, as in a log from before it was one.

        Returns:
            Every parameter in order, also the fixed ones.

        Raises:
            ValueError: If one is missing, unknown, in another unit or not one of its choices.
        """
        if not (self.names_params or isinstance(given, Mapping)):
            return values.plain_params(self.names, given)
        unlearned = set(self.names) - set(self.once_varied)
        return values.params(self.parameters, given, base, logged, unlearned)

    def what_if(self, given: Any, base: ArrayLike) -> Array:
        """The same for a setting to forecast, which must not move a parameter that never has."""
        found = (
            self.params(given, base)
            if self.is_plain
            else values.params(self.parameters, given, base, False)
        )
        for parameter, value in zip(self.parameters, found.tolist(), strict=True):
            values.check_offered("params", parameter, value)
            if parameter.value not in (None, value) and parameter.name not in self.once_varied:
                fixed, got = (printing.format_param(parameter, x) for x in (parameter.value, value))
                raise ValueError(
                    f"params {parameter.name!r}: expected {fixed}, got {got}. It is held there, "
                    "so the models do not know what another value would do"
                )
        return found

    def held(self, given: Any) -> Array:
        """For each tuned parameter, the encoded value that `given` holds it at, or NaN."""
        found = values.held(self.parameters, given)
        return np.array([p.encode(found.get(p.name, math.nan)) for p in self.free])

    def shared(self, names: str | Iterable[str]) -> Array:
        """Which of the tuned parameters have these names."""
        listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
        found = by_name("shared", dict.fromkeys(map(str, listed)), self.names)
        return np.array([parameter.name in found for parameter in self.free])

    def outcomes(self, given: Any) -> Array:
        """Outcomes in order, with NaN for each that is missing and infinity for one over range."""
        return values.outcomes(self.outcome_specs, given, self.numbers_outcomes)

    def named(self, params: ArrayLike) -> dict[str, Any]:
        """Give parameters their names.

        Args:
            params: Every parameter in order, as `trial.params` and `study.predict` give them.

        Returns:
            Each parameter's number, or its choice as the problem file spells it.

        Raises:
            ValueError: If there are more or fewer values than parameters.
        """
        pairs = zip(self.parameters, np.asarray(params).tolist(), strict=True)
        return {parameter.name: parameter.shown(value) for parameter, value in pairs}

    def printed(self, params: ArrayLike, spans: ArrayLike = 0.0) -> dict[str, str]:
        """Write parameters for reading, rounded so that they still meet the constraints.

        Args:
            params: Every parameter in order, as for `named`.
            spans: How far each has varied, which gives the digits of one that has no range.

        Returns:
            A short text for each parameter, by name.

        Raises:
            ValueError: If there are more or fewer values than parameters.
        """
        exact = np.asarray(params, dtype=float)
        widths = np.broadcast_to(spans, exact.shape).tolist()
        short = np.array(list(map(printing.rounded, self.parameters, exact.tolist(), widths)))
        if self.constraints and self.feasible:
            tuned = [parameter.value is None for parameter in self.parameters]
            short[tuned] = self.feasible.rounded(exact[tuned], short[tuned])
        return {
            p.name: printing.format_param(p, value) if p.choices else printing.format_exact(value)
            for p, value in zip(self.parameters, short, strict=True)
        }

    def named_context(self, context: Array) -> dict[str, Any]:
        """Give a context's values their names.

        Args:
            context: As `trial.context` has it.

        Returns:
            Each variable's value: an array for a frame or a vector, a word for a choice, and None
            for a missing reading.
        """
        frames = dict(zip(self.frames, self.arrays(context) if self.frame else (), strict=True))
        return frames | self.named_readings(np.ravel(context)[self.frame_size :])

    def named_readings(self, readings: Array) -> dict[str, Any]:
        """The same for the part of a stored context that follows any frame."""
        pairs = zip(self.sensors, self.sensor_spans if len(readings) else (), strict=False)
        return {s.name: s.shown(readings[at if s.size else at.start]) for s, at in pairs}

    def encode_params(self, params: ArrayLike) -> Array:
        """The optimiser's parameters, from one stored vector or a batch."""
        columns = zip(self.parameters, np.asarray(params, dtype=float).T, strict=True)
        return np.stack([p.encode(column) for p, column in columns if p.value is None], axis=-1)

    def decode_params(self, encoded: ArrayLike) -> Array:
        """The nearest feasible stored parameters, for one of the optimiser's vectors or a batch."""
        array = np.asarray(encoded, dtype=float)
        if self.is_plain:
            return array
        if self.feasible:
            array = self.feasible.nearest(array)
        tuned = {p.name: p.decode(column) for p, column in zip(self.free, array.T, strict=True)}
        columns = [tuned.get(p.name, np.full(array.shape[:-1], p.value)) for p in self.parameters]
        return np.stack(columns, axis=-1)

    def encode_contexts(self, contexts: ArrayLike, params: ArrayLike | None = None) -> Array:
        """The optimiser's contexts, from one stored context or a batch.

        The stored `params` that were run are needed only where those `once_varied` may differ.
        """
        array = np.asarray(contexts)
        if not (self.separate_sensors or self.once_varied):
            return array
        is_single = array.ndim == len(self.stored_shape)
        rows = flatten(array[None] if is_single else array)
        moves = np.zeros((len(rows), self.n_varied_inputs))
        if params is not None and self.once_varied:
            ran = dict(zip(self.names, np.atleast_2d(params).T, strict=True))
            moves[:] = np.hstack([_moves(held, ran[held.name]) for held in self._varied])
        pixels, readings = np.split(rows, [self.frame_size], axis=1)
        encoded = np.hstack([pixels, moves, self.encode_readings(readings)])
        return encoded[0] if is_single else encoded

    def encode_readings(self, readings: Array) -> Array:
        """The last columns of encoded contexts, from rows of the stored values after any frame."""
        rows, pairs = readings.astype(float), zip(self.sensors, self.sensor_spans, strict=True)
        return np.hstack([rows[:, :0], *(sensor.encode(rows[:, at]) for sensor, at in pairs)])

    def seen(self, contexts: ArrayLike) -> Problem:
        """The problem once it has seen a batch of stored contexts, before they are encoded.

        A missing reading is filled from those seen: with the median of the sensor's last 50, or
        the commonest choice among them. A vector's gaps are filled from a running mean. So keep the
        result together with the updated policy.
        """
        from cmore.problem import imputation

        if not self.separate_sensors:
            return self
        readings = np.reshape(contexts, (-1, *self.stored_shape))[:, self.frame_size :]
        recent = self.recent or ((),) * len(self.sensors)
        columns = (readings[:, at].astype(float) for at in self.sensor_spans)
        pairs = list(map(imputation.updated, self.sensors, recent, columns))
        return replace(self, sensors=tuple(s for s, _ in pairs), recent=tuple(r for _, r in pairs))

    def unseen(self) -> Problem:
        """The problem as it was before it had `seen` any context."""
        sensors = tuple(sensor._replace(typical=None, origin=0.0) for sensor in self.sensors)
        return replace(self, sensors=sensors, recent=())


def _moves(held: Parameter, ran: Array) -> Array:
    """How far from its value a fixed parameter was run. Each other choice has a column of flags."""
    if len(held.choices) > 1:
        return ran[:, None] == [i for i in range(len(held.choices)) if i != held.value]
    return np.nan_to_num(held.encode(ran) - held.encode(held.value))[:, None]
