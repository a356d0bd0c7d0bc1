"""The checked settings of one fit. Each field is a keyword of `fit` and, if it has a line of help,
a flag of the command line."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxcarma.checks import MAX_ORDER_WITH_A_LAW, check_order, positive_number, whole_number
from jaxcarma.data import lags, seasons
from jaxcarma.data.terms import MAX_DEGREE
from jaxcarma.errors import InputError
from jaxcarma.fitting.methods import METHODS
from jaxcarma.sampling.samplers import SAMPLERS

MAX_FITTED_ORDER = 10
MAX_FITTED_K = 10_000
MAX_CHAINS = 4096
MAX_STORED_DRAWS = 20_000_000
FEWEST_DRAWS = 4
"""Split R-hat needs two halves of two."""
SURVEY_DRAWS = SURVEY_WARMUP = 1000
"""The defaults for many series, whose draws must all fit in memory."""
DEFAULT_ESS = 1000
"""A fit of bands or of a driver stops there if neither ``draws`` nor ``ess`` is given."""
_OF_A_DRIVER = {
    "brownian": (),
    "nig": ("shape", "asymmetry"),
    "jumps": ("rate", "share", "asymmetry"),
}


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; it is {value!r}.")


def _checked_order(order: Any) -> tuple[int, int] | str:
    if isinstance(order, str) and order == "auto":
        return order
    if not isinstance(order, tuple | list | np.ndarray) or np.shape(order) != (2,):
        raise InputError(f'order must be a pair (p, q) or "auto", but it is {order!r}.')
    p, q = whole_number("p", order[0], 1), whole_number("q", order[1], 0)
    check_order(p, q, MAX_FITTED_ORDER)
    return p, q


def _checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but it is {value!r}.")
    return bool(value)


def _setting(default: Any, kind: type, help: str = "", **more: Any) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "help": help, **more})


def _count(default: int | None, least: int, most: int | None, help: str) -> Any:
    return _setting(default, int, help, range=(least, most))


def _parameter(help: str) -> Any:
    """It switches on the block of the same name, in `jaxcarma.parameters.blocks.OPTIONAL`."""
    return _setting(False, bool, help, parameter=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """`jaxcarma.fit` describes each. All are checked before any series is looked at."""

    order: Any = _setting((2, 1), tuple)
    method: str = _setting("auto", str, f"One of {', '.join(METHODS)}.")
    K: int | None = _count(
        None, 0, MAX_FITTED_K, "Truncate the aliasing sum at |j| <= K. The default is exact."
    )
    chains: int = _count(4, 1, MAX_CHAINS, "The number of chains.")
    draws: int = _count(10_000, FEWEST_DRAWS, None, "Draws kept from each chain.")
    ess: int | None = _count(None, 1, None, "Stop at this effective sample size, or at --draws.")
    warmup: int = _count(3_000, 0, None, "Steps that tune the proposals.")
    seed: int = _count(0, 0, None, "The random seed.")
    noise: bool = _parameter("Fit the variance of white observation noise.")
    trend: int | None = _count(None, 0, MAX_DEGREE, "The degree of a polynomial trend.")
    seasons: Any = _setting(
        None,
        list[str],
        "A period and its harmonics, such as 1D:4; or auto. Repeatable.",
        flag="season",
    )
    reference: Any = _setting(
        None, str, "The band that gains and lags refer to: by default the first."
    )
    coupling: str | None = _setting(
        None, str, "Of bands: shared (the default), correlated, or auto for the better by BIC."
    )
    lags: Any = _setting(None, str, "LOW,HIGH: the range in which to search for the bands' lags.")
    driver: str = _setting(
        "brownian", str, "The driver's law: brownian, nig, jumps, or auto for the best by BIC."
    )
    volatility: str = _setting("constant", str, "constant, or moving if it comes in clusters.")
    calibrate: bool | None = _setting(
        None, bool, "Adjust the intervals for jumps. By default they are widened where needed."
    )
    prior: Any = _setting("default", str, "default or paper.")
    max_p: int = _count(3, 1, MAX_FITTED_ORDER, "The largest p that order selection tries.")
    min_period: float | None = _setting(None, float, "The shortest period that is searched.")
    sampler: str = _setting("mixed", str, f"One of {', '.join(SAMPLERS)}.")
    groups: int | None = _count(None, 2, None, "The paper's G.")
    subsample_size: int | None = _count(
        None, 2, 100_000, "The paper's m. By default it sizes itself."
    )
    quadrature: bool | None = _setting(None, bool)

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", _checked_order(self.order))
        if self.seasons is not None:
            object.__setattr__(self, "seasons", seasons.parse(self.seasons) or None)
        if self.lags is not None:
            object.__setattr__(self, "lags", lags.parse(self.lags))
        if self.coupling is not None:
            check_choice("coupling", self.coupling, ("shared", "correlated", "auto"))
        object.__setattr__(self, "driver", "brownian" if self.driver is None else self.driver)
        check_choice("driver", self.driver, (*_OF_A_DRIVER, "auto"))
        check_choice("volatility", self.volatility, ("constant", "moving"))
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if field.metadata["kind"] is int:
                object.__setattr__(self, name, whole_number(name, value, *field.metadata["range"]))
            elif field.metadata["kind"] is float:
                object.__setattr__(self, name, float(positive_number(name, value)))
            elif field.metadata["kind"] is bool:
                object.__setattr__(self, name, _checked_flag(name, value))
        for name in ("draws", "warmup"):
            whole_number(f"chains x {name}", self.chains * getattr(self, name), 0, MAX_STORED_DRAWS)
        if (
            "auto" in (self.order, self.coupling, self.driver)
            and isinstance(self.prior, Mapping)
            and self.prior.keys() - {"mean", "coefficients"}
        ):
            raise InputError(
                "A prior of your own belongs to one order, coupling and driver: give them, not "
                '"auto".'
            )
        self._check_method()
        if self.fits_a_law:
            self._check_law()

    def _check_law(self) -> None:
        what = "A fitted driver or a moving volatility"
        if self.method not in ("auto", "kalman", "kalman-subsample") or self.K is not None:
            raise InputError(
                f'{what} needs a filter in time: method "auto", "kalman" or "kalman-subsample", '
                "and no K. The other likelihoods know only second moments."
            )
        if isinstance(self.prior, str) and self.prior == "paper":
            raise InputError(f"{what} is not covered by the paper's prior. Use the default.")
        if (p := self.max_p if self.order == "auto" else self.order[0]) > MAX_ORDER_WITH_A_LAW:
            raise InputError(
                f"{what} needs p <= {MAX_ORDER_WITH_A_LAW}, and p would reach {p}. Their filter "
                "has not been shown to be accurate at higher orders."
            )

    def _check_method(self) -> None:
        check_choice("sampler", self.sampler, SAMPLERS)
        check_choice("method", self.method, METHODS)
        if unused := self.unused_by(self.method):
            takers = ", ".join(name for name, one in METHODS.items() if unused[0] in one.options)
            raise InputError(
                f"{unused[0]} has no meaning for method {self.method!r}. It is for: {takers}."
            )
        if METHODS[self.method].random and SAMPLERS[self.sampler].gradients:
            raise InputError(
                f"{self.sampler.upper()} needs a likelihood that is not estimated. Use "
                'method="exact", or "kalman".'
            )

    def sampled_by(self, sampler: str) -> Settings:
        """With another sampler, if one is named."""
        return dataclasses.replace(self, sampler=sampler, method="auto") if sampler else self

    def unused_by(self, method: str) -> list[str]:
        """The options that were given, and that this method does not take."""
        options = {name for one in METHODS.values() for name in one.options}
        given = [f.name for f in dataclasses.fields(self) if getattr(self, f.name) is not None]
        return [name for name in given if name in options - set(METHODS[method].options)]

    @property
    def parameters(self) -> list[str]:
        """The optional parameters that are fitted."""
        fields = dataclasses.fields(self)
        return [f.name for f in fields if f.metadata.get("parameter") and getattr(self, f.name)]

    @property
    def fits_a_law(self) -> bool:
        """Whether the likelihood goes beyond second moments."""
        return self.driver != "brownian" or self.volatility == "moving"

    @property
    def law(self) -> list[str]:
        """The parameters of the driver and of the volatility."""
        moving = ["volatility_share", "volatility_memory"] * (self.volatility == "moving")
        return [f"driver_{name}" for name in _OF_A_DRIVER.get(self.driver, ())] + moving

    def stopping_early(self, given: Collection[str], warmup: int) -> Settings:
        """For costly models, unless ``draws`` is among the settings that were ``given``. The
        default warm-up suits 10,000 draws, and would be most of a short run's time."""
        if "draws" in given:
            return self
        warmup = self.warmup if "warmup" in given else warmup
        return dataclasses.replace(self, ess=self.ess or DEFAULT_ESS, warmup=warmup)

    def record(self) -> dict[str, Any]:
        """In plain values. A user's prior is only described."""
        record = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if not isinstance(self.prior, str):
            record["prior"] = {name: _describe(stated) for name, stated in self.prior.items()}
        record["calibrate"] = bool(self.calibrate)
        record["lags"] = self.lags and list(self.lags)
        record["reference"] = None if self.reference is None else str(self.reference)
        record["seasons"] = self.seasons and list(map(list, self.seasons))
        return record | {"order": self.order if self.order == "auto" else list(self.order)}


def from_keywords(function: str, **given: Any) -> Settings:
    if unknown := sorted(given.keys() - {field.name for field in dataclasses.fields(Settings)}):
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")
    return Settings(**given)


def _describe(stated: Any) -> str:
    if isinstance(stated, list | tuple):
        return f"[{', '.join(map(_describe, stated))}]"
    known = [name for name in stated.arg_constraints if hasattr(stated, name)]
    arguments = (f"{name}={np.asarray(getattr(stated, name)).tolist()}" for name in known)
    return f"{type(stated).__name__}({', '.join(arguments)})"
