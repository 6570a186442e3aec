"""The form that asks a browser for the token. It shows nothing about the monitor."""

from pstwisted.report.answers import Answer
from pstwisted.report.webtoken import KEY, VARIABLE

# The form has no action, so it keeps a proxy's prefix and the address's fragment. Password
# managers file a password under a user's name, so it has one.
_FORM = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Sign in to pstmonitor</title>
<link rel="icon" href="icon.svg">
<link rel="stylesheet" href="sign-in.css">
</head>
<body>
<form method="post">
  <h1><img src="icon.svg" alt="" width="28" height="28"> pstmonitor</h1>
  <input name="username" value="pstmonitor" autocomplete="username" hidden>
  <label for="token">Token</label>
  <input id="token" name="token" type="password" autocomplete="current-password" required autofocus>
  {problem}
  <button>Sign in</button>
  <small>The monitor has it in <code>{variable}</code>,
    or as <code>{key}</code> in its configuration file.</small>
</form>
</body>
</html>
"""

STYLE = b""":root { color-scheme: light dark; font: 16px/1.45 system-ui, sans-serif; }
form { display: grid; gap: 10px; max-width: 340px; margin: 15vh auto 0; padding: 0 16px; }
h1 { display: flex; align-items: center; gap: 10px; margin: 0 0 10px; font-size: 20px; }
input, button { min-width: 0; padding: 8px; font: inherit; }
p { margin: 0; color: light-dark(#c0272d, #ff8080); }
small { color: light-dark(#5f6877, #96a0b0); }
"""


def form(was_wrong: bool = False) -> Answer:
    problem = '<p role="alert">That is not the token.</p>' if was_wrong else ""
    page = _FORM.format(problem=problem, variable=VARIABLE, key=KEY)
    return 401, "text/html; charset=utf-8", page.encode()
