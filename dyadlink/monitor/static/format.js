// Formats times and numbers for display.

/** Returns seconds as 1:23, or as 1:02:03. */
export function formatDuration(seconds) {
  const total = Math.max(0, Math.floor(seconds));
  const hours = Math.floor(total / 3600);
  const minutes = Math.floor(total / 60) % 60;
  if (!hours) return `${minutes}:${twoDigits(total % 60)}`;
  return `${hours}:${twoDigits(minutes)}:${twoDigits(total % 60)}`;
}

/** Returns a Unix time as 14:05:09, in the browser's time zone. */
export function formatTimeOfDay(unixSeconds) {
  return new Date(unixSeconds * 1000).toTimeString().slice(0, "hh:mm:ss".length);
}

/** Returns a number with commas between its thousands, as 12,345.6. */
export function formatNumber(value, decimals = 0) {
  const options = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value.toLocaleString("en", options);
}

/** Returns "1 alarm", or "2 alarms". */
export function formatCount(count, noun) {
  return `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;
}

function twoDigits(value) {
  return String(value).padStart(2, "0");
}
