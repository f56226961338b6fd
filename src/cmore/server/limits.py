"""What the server refuses. docs/serve.md states these figures."""

MAX_BODY_BYTES = 32_000_000  # a phone's largest JPEG, also as base64
MAX_PIXELS = 52_000_000  # a 50-megapixel camera's, read from the picture's header
MAX_FILES = 16  # in one form: a file for each frame and each vector
MAX_PAGE_TRIALS = 200  # in one reply, so that reading them delays no machine noticeably
MAX_WAIT_SECONDS = 30.0  # for a study that another program has locked, before a 503
MAX_DISCARD_SECONDS = 30.0  # for the rest of a refused body: the largest takes that at 9 Mbit/s
