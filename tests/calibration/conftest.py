from tests.sequencer.conftest import empty_folder  # noqa: F401
