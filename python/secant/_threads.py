"""Lets threadpoolctl, and so `threadpool_limits`, see and limit Secant's threads."""

import threadpoolctl

from secant import _native


class Controller(threadpoolctl.LibController):  # type: ignore[misc]
    user_api = internal_api = "secant"
    filename_prefixes = ("_native",)
    check_symbols = ("secant_set_num_threads",)

    def get_num_threads(self) -> int:
        return _native.default_threads()

    def set_num_threads(self, num_threads: int) -> None:
        self.dynlib.secant_set_num_threads(num_threads)

    def get_version(self) -> str:
        return _native.__version__


def install() -> None:
    threadpoolctl.register(Controller)
