// Users' text on its way into messages.

// Joiners (U+200C, U+200D) are left alone: Persian and emoji need them.
const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const KEY_LIKE = /(?:[0-9a-f]{2}[: -]?){11,}[0-9a-f]{1,2}/gi;

/** Escapes the characters that could move a terminal's cursor or reorder its text. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Quotes a value for a message. A key pasted into the wrong field stays hidden. */
export function quote(text: string, maxLength = 60): string {
  const shown = text.slice(0, maxLength + 100).replace(KEY_LIKE, '<hidden>');
  return `"${printable(shown.length > maxLength ? `${shown.slice(0, maxLength)}...` : shown)}"`;
}

/** For a command that the user may paste into a shell. */
export function shellWord(text: string): string {
  return /^[\w./@+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** "a, b or c" */
export function listed(items: readonly (string | number)[], conjunction: 'and' | 'or'): string {
  return items.length < 2
    ? items.join('')
    : `${items.slice(0, -1).join(', ')} ${conjunction} ${items.at(-1)}`;
}

/** "1 server", "2,048 servers" */
export function counted(count: number, noun: string, plural = `${noun}s`): string {
  return `${grouped(count)} ${count === 1 ? noun : plural}`;
}

export function grouped(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ',');
}
