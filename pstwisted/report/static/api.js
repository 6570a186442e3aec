// Requests to the monitor.

const PATIENCE = 10000;

export async function request(path, options) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE), ...options });
  if (response.status === 401) location.reload(); // The monitor then shows its sign-in form.
  return response;
}

// The answer, or null where the monitor has no such thing.
export async function ask(path, query) {
  const response = await request(query ? `${path}?${new URLSearchParams(query)}` : path);
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`${path}: status ${response.status}`);
  return response.json();
}
