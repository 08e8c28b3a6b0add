"""The progress bar, which fills as the residual falls towards its goal on a logarithmic scale."""

import math


class ProgressBar:
    def __init__(self, maxiter: int) -> None:
        from tqdm.auto import tqdm

        self._maxiter = maxiter
        self._bar = tqdm(total=1.0, desc="secant", bar_format="{l_bar}{bar}| {elapsed}{postfix}")

    def __call__(self, iteration: int, first: float, latest: float, goal: float) -> None:
        done = iteration / max(self._maxiter, 1)
        if latest <= goal:
            done = 1
        elif 0 < goal < latest < first < math.inf:
            done = max(done, (math.log(first) - math.log(latest)) / (math.log(first) - math.log(goal)))
        self._bar.n = min(max(self._bar.n, done), 1)
        self._bar.set_postfix_str(f"iteration {iteration}, residual {latest:.2e}")

    def close(self) -> None:
        self._bar.close()
