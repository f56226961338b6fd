// Requests to the server, with the token, repeated while the network is down.

const TOKEN_KEY = "cmore-token";
const RETRY_SECONDS = [0.5, 1, 2, 4]; // every call is safe to repeat

export class RequestError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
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
      if (error.status !== 0) throw error;
      await new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
    }
  }
  return attempt(path, body);
}

async function attempt(path, body, token = storedToken()) {
  if (!/^[!-~]+$/.test(token)) throw new RequestError("The page needs the token.", 401);
  const options = { headers: { Authorization: `Bearer ${token}` } };
  if (body) {
    options.method = "POST";
    options.body = body instanceof FormData ? body : JSON.stringify(body);
  }
  let response;
  try {
    response = await fetch(path, options);
  } catch {
    throw new RequestError("The server cannot be reached. Nothing is lost: try again.", 0);
  }
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({ error: response.statusText }));
  throw new RequestError(reply.error, response.status);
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
