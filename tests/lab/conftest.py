from tests.sequencer.conftest import empty_folder

__all__ = ["empty_folder"]
