"""Self-checks for the exercises on Kim et al. (2016)."""

from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_core.results import Array
from rbdo_core.study.exercises.marking import call, expect, normal_density, numbers, require
from rbdo_core.surrogate.kriging import Kriging

LINE = np.linspace(0, 3.7, 371)
MEANS, STDS = np.array([0.1, 1.0, -0.3, 2.0]), np.array([0.2, 0.5, 0.4, 3.0])


def enough_points(answer: Any) -> str:
    count = float(numbers(answer))
    require(count in range(4, 21), "Give a whole number of points from 4 to 20.")
    errors = [abs(_fit(n)[0].predict(LINE)[0] - _g(LINE)).max() for n in range(4, int(count) + 1)]
    require(errors.pop() < 0.1, "With so few points the model is still over 0.1 off somewhere.")
    require(min(errors, default=1) >= 0.1, "That is enough, but fewer will do.")
    return "Squared for two variables, that is a large grid. Only the boundary needs such care."


def boundary_criterion(cbs: Any) -> str:
    distances, safe = np.array([0.5, 0.2, 0.3, 0.7]), MEANS >= 0
    closeness = normal_density(MEANS / STDS)
    expect(
        call(cbs, MEANS, STDS, distances),
        closeness * distances * safe,
        "It is a product of a standard normal density and a distance, on the safe side only.",
        (closeness * distances, "A point that is predicted to fail should score 0."),
        (closeness * distances * ~safe, "Here a point is safe when g is positive."),
        (closeness * safe, "Nothing keeps the next point away from the old ones."),
        (closeness / STDS * distances * safe, "Use the standard density, with no 1/σ before it."),
    )
    return "It is high where the model cannot rule out a boundary and no point is near."


def improvement_weight(improvement: Any) -> str:
    z = (0.4 - MEANS) / STDS
    expect(
        call(improvement, MEANS, STDS, 0.4),
        ndtr(z),
        "Treat the objective as normal, with the model's mean and standard deviation.",
        (ndtr(-z), "That is the probability of being worse. We are minimising."),
        (normal_density(z), "That is a density. We want a probability."),
        (ndtr(z / STDS), "That divides by the variance. The paper's σ̂ is a standard deviation."),
    )
    return "CBS times this weight is the paper's ECBS."


def loop_step(next_point: Any) -> str:
    for count in (7, 10, 13):
        model, tried = _fit(count)
        mean, std = model.predict(LINE)
        distances = abs(LINE[:, None] - tried).min(axis=1)
        scores = normal_density(mean / std.clip(1e-12)) * distances * (mean >= 0)
        point = numbers(call(next_point, model, tried, LINE))
        place = abs(LINE - point).argmin()
        require(np.isclose(LINE[place], point), "Return one of the candidates, not its position.")
        require(distances[place] > 0.01, "That point has been tried already.")
        require(scores[place] > 0.999 * scores.max(), "Another candidate has a higher criterion.")
    return "Run the next cell to watch your loop close in on the boundaries."


def other_error(error: Any) -> str:
    for design, optimum in np.array([[[2.9187, 3.1179], [2.816, 3.2772]], [[1, 7], [2, 9]]]):
        miss = 100 * norm(design - optimum)
        expect(
            call(error, design, optimum),
            miss / norm(optimum),
            "Work out what the distance must have been divided by. It is not a fixed number.",
            (miss / np.hypot(3.7, 4), "That is eq. 11, which does not give these two rows."),
            (miss / norm(design), "Very near. Which of the two points is the reference?"),
            (miss / norm(optimum) / 100, "The table is in per cent."),
        )
    return "So Table 1 mixes two measures, which makes FFD and OLHD look about a quarter worse."


def _g(x: Array) -> Array:
    return 0.5 - x * np.sin(4 * x)


def _fit(count: int) -> tuple[Kriging, Array]:
    tried = np.linspace(0, 3.7, count)
    return Kriging(tried[:, None], _g(tried)), tried


EXERCISES = [enough_points, boundary_criterion, improvement_weight, loop_step, other_error]
