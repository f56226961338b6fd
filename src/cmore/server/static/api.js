// Requests to the server, with the token, repeated while the network is down.

const TOKEN_KEY = "cmore-token";
const RETRY_SECONDS = [0.5, 1, 2, 4]; // every call is safe to repeat
const PULSE_SECONDS = 8; // a few missed polls, after which the page says that it has no connection
const QUICK_SECONDS = 35; // just over the 30 after which the server itself gives up on a lock
const SLOW_SECONDS = 300; // for work that grows with the trials, and for a photograph on weak Wi-Fi
const SLOW_PATHS = /^(api\/(amend|download|sheet)|page\/(answers|responses|front))/;

/** `status` is 0 if no reply came. */
export class RequestError extends Error {
  constructor(message, status, isTimeout = false) {
    super(message);
    Object.assign(this, { status, isTimeout });
  }
}

/** Storage belongs to this host and port alone, where a cookie would go to every port. */
const storedToken = () => localStorage.getItem(TOKEN_KEY) ?? "";

/** Keep a token unless the server refuses it, so that a stale link signs nobody out. */
export async function offerToken(token) {
  const isRefused = await attempt("page/pulse", null, token).then(
    () => false,
    (error) => error.status === 401,
  );
  if (!isRefused) localStorage.setItem(TOKEN_KEY, token);
  return !isRefused;
}

/** Keep the token of the printed link, and take it out of the address bar. */
export async function takeTokenFromLink() {
  const [, token] = location.hash.match(/^#token=(.*)/) ?? [];
  if (token === undefined) return;
  history.replaceState(null, "", location.pathname);
  await offerToken(token);
}

/** GET, or POST a body: FormData, or an object as JSON. Resolves to the Response if it is a 200. */
export async function request(path, body, { retry = true } = {}) {
  for (const seconds of retry ? RETRY_SECONDS : []) {
    try {
      return await attempt(path, body);
    } catch (error) {
      if (error.status !== 0 || error.isTimeout) throw error;
      await new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
    }
  }
  return attempt(path, body);
}

async function attempt(path, body, token = storedToken()) {
  if (!/^[!-~]+$/.test(token)) throw new RequestError("The page needs the token.", 401);
  const headers = { Authorization: `Bearer ${token}`, "Cmore-Page-Origin": location.origin };
  const limit = new AbortController();
  const options = { headers, signal: limit.signal };
  if (body) {
    options.method = "POST";
    options.body = body instanceof FormData ? body : JSON.stringify(body);
  }
  const timer = setTimeout(() => limit.abort(), 1000 * secondsAllowed(path, body));
  let response;
  try {
    const head = await fetch(path, options);
    response = new Response(await head.blob(), head); // the body has the same time limit
  } catch {
    const cause = limit.signal.aborted ? "does not answer" : "cannot be reached";
    const message = `The server ${cause}. Nothing is lost: try again.`;
    throw new RequestError(message, 0, limit.signal.aborted);
  } finally {
    clearTimeout(timer);
  }
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({ error: `HTTP error ${response.status}.` }));
  throw new RequestError(reply.error, response.status);
}

function secondsAllowed(path, body) {
  if (path.startsWith("page/pulse")) return PULSE_SECONDS;
  return SLOW_PATHS.test(path) || body instanceof FormData ? SLOW_SECONDS : QUICK_SECONDS;
}

/** Save a file from the server. A plain link could not carry the token. */
export async function download(path) {
  const response = await request(path);
  const link = document.createElement("a");
  link.download = response.headers.get("Content-Disposition").match(/filename="(.*)"/)[1];
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
