"""The session file: one TOML file, the same at every site.

`session.py` is the whole file, and each table has a module of its name: `sites.py`, `audio.py` and
so on. `loading.py` reads a file, `checks/` checks the tables against each other, and `diagnostics/`
words the errors. docs/session-file.md says what each key does.
"""

from dyadlink.config.agreement import agreed_settings as agreed_settings
from dyadlink.config.agreement import differences as differences
from dyadlink.config.analysis import Analysis as Analysis
from dyadlink.config.audio import STIMULI as STIMULI
from dyadlink.config.channel_picks import pick_channels as pick_channels
from dyadlink.config.loading import load_session as load_session
from dyadlink.config.loading import parse_session as parse_session
from dyadlink.config.session import Session as Session
