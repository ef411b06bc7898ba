"""Tests wait for their compiled loops, so that what they run does not depend on timing."""

import os

os.environ.setdefault("MMOPS_BACKGROUND_COMPILE", "0")
