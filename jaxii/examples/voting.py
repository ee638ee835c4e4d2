"""Voting to tell others: DellaVigna, List, Malmendier and Rao's (2017) model on their shares."""

import argparse

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxii import Model, Param, Problem, Result, Sample, Targets, datasets, estimate
from jaxii.datasets.voting_shares import FLYERS, GROUPS, SURVEYS
from jaxii.params import Params
from jaxii.smoothing import Smooth

PEOPLE, ASKED = 1000, 5.4  # in each simulation; the times that one expects to be asked about voting


def draw(key: PRNGKeyArray, data: Sample) -> Array:
    """Each person's image as a voter and as a non-voter, other motives, and taste for surveys."""
    return jax.random.normal(key, (4, PEOPLE))


def simulate(p: Params, draws: Array, data: Sample, smooth: Smooth) -> dict[str, Array]:
    """The shares of voters and of non-voters who open the door, do the survey, opt out and lie."""
    as_voter = p["image_voter"] + p["image_sd"] * draws[0]
    as_nonvoter = p["image_nonvoter"] + p["image_sd"] * draws[1]
    asked = (
        jnp.maximum(as_voter, as_nonvoter - p["lying"]),
        jnp.maximum(as_nonvoter, as_voter - p["lying"]),
    )
    votes = smooth.step(ASKED * (asked[0] - asked[1]) + p["other_mean"] + p["other_sd"] * draws[2])
    shares = {"turnout": votes.mean()}
    for group, member, worth in zip(GROUPS, (votes, 1 - votes), asked, strict=True):
        own = {name: p[f"{name}.{group}"] for name in _BY_GROUP}
        weights, hour = member / member.sum(), own["time"]
        # The axes are whether one knows that it asks about voting, the survey, and people.
        pay = jnp.stack([hour / 12, 10.0, 10 + hour / 12])[:, None]
        value = own["mean"] + own["sd"] * draws[3] + pay + jnp.stack([0 * worth, worth])[:, None]
        gives_in, likes = smooth.step(value + own["pressure"]), smooth.step(value)
        waits = jnp.clip(own["home"] + own["response"] * jnp.maximum(value, -own["pressure"]), 0, 1)
        missed, does = (1 - own["flyer"]) * own["home"], []
        for flyer in FLYERS:
            knows, boxed = int("election" in flyer), "optout" in flyer
            after = (
                own["home"] if flyer == "none" else waits[knows] * (likes[knows] if boxed else 1)
            )
            opens = jnp.broadcast_to(own["flyer"] * after, value.shape[1:])
            # Half are told at the door. Those who saw an election flyer know already.
            does.append(missed * gives_in + opens * (gives_in[1:] if knows else gives_in))
            rows = {"home": (missed + opens) @ weights, "survey": (does[-1] @ weights).mean(0)}
            if boxed:
                rows["optout"] = own["home"] * own["flyer"] * (1 - likes[knows]) @ weights
            for kind, row in rows.items():
                shares |= {
                    f"{kind}.{group}.{flyer}.{s}": v for s, v in zip(SURVEYS, row, strict=True)
                }
            for told, share in zip(
                ("uninformed", "informed"), (does[-1] @ weights).mean(1), strict=True
            ):
                shares[f"survey.{group}.{flyer}.{told}"] = share
        surveyed = jnp.stack(does).sum((0, 1)) * weights
        lengths = (
            ("5min", surveyed[0] + surveyed[2], 5 - hour / 60),
            ("10min", surveyed[1], 8 * hour / 60),
        )
        for length, who, incentive in lengths:
            for arm, reward in (("control", 0.0), ("incentive", incentive)):
                denial = as_nonvoter + reward - as_voter
                lies = smooth.step((denial if group == "voter" else -denial) - p["lying"])
                shares[f"lie.{group}.{length}.{arm}"] = lies @ who / who.sum()
    return shares


# The random start from which Pozzi and Nunnari replicate the paper: for voters, then non-voters.
# Only response times pressure is well known, so without a bound the two drift apart.
_BY_GROUP = {
    "home": ((0.3015, 0.2512), 0, 1),
    "flyer": ((0.2992, 0.2172), 0, 1),
    "response": ((0.0045, 0.0453), 0, 0.5),
    "mean": ((-9.3603, -30.7461), None, None),
    "sd": ((11.0236, 22.4325), 0, None),
    "pressure": ((9.6614, 4.866), 0, None),
    "time": ((39.856, 3.9503), 0, None),
}
START = {
    f"{name}.{group}": Param(value, lower, upper)
    for name, (values, lower, upper) in _BY_GROUP.items()
    for group, value in zip(GROUPS, values, strict=True)
} | {
    "image_voter": Param(-2.7357),
    "image_nonvoter": Param(-28.5889),
    "image_sd": Param(23.1364, 0),
    "lying": Param(12.9395, 0),
    "other_mean": Param(-0.8514),
    "other_sd": Param(163.1738, 0),
}
MODEL = Model(simulate, draw, START)


def exact_criterion(fit: Result, targets: Targets) -> float:
    """The diagonally weighted criterion at an estimate, on 750,000 fresh and exact draws."""
    options = {"weighting": "diagonal", "simulations": 750_000 // PEOPLE, "smoothing": 0, "seed": 1}
    return float(Problem(MODEL, targets, **options).objective(fit.params))  # type: ignore[arg-type]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Where the data are."""
    parser.add_argument("--data", metavar="PATH", help="Moments.mat; by default it is fetched")


def run(arguments: argparse.Namespace) -> None:
    """Fit with diagonal weights, as the paper does."""
    targets = datasets.voting(arguments.data)
    fit = estimate(MODEL, targets, weighting="diagonal")
    print(fit)
    print(f"\nCriterion on exact draws: {exact_criterion(fit, targets):.1f}")
    print("At the published estimates: 160.5 (a stored figure, not computed here)")
