import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { fail, type Place } from './problems.js';

/** The text of one file, able to turn an offset into a line and column. */
export class Source {
  readonly text: string;
  private lineStarts?: number[];

  constructor(
    readonly file: string,
    text: string,
  ) {
    this.text = text.replace(/^\uFEFF+/, '');
  }

  placeAt(offset: number, field?: string): Place {
    const starts = (this.lineStarts ??= findLineStarts(this.text));
    let [low, high] = [0, starts.length - 1];
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (starts[middle] <= offset) low = middle;
      else high = middle - 1;
    }
    return { file: this.file, line: low + 1, column: offset - starts[low] + 1, field };
  }
}

function findLineStarts(text: string): number[] {
  const starts = [0];
  for (let at = 0; at < text.length; at++) {
    if (text[at] === '\n' || (text[at] === '\r' && text[at + 1] !== '\n')) starts.push(at + 1);
  }
  return starts;
}

/**
 * A byte-order mark decides. Without one, a file begins with ASCII, half of which is a zero octet in UTF-16.
 * Octets of a legacy code page become U+FFFD: harmless in a comment, and refused in a value (see `isGarbled`).
 */
export function decodeText(bytes: Buffer): string {
  return legacyHookDecode(bytes, bytes[0] === 0 ? 'utf-16be' : bytes[1] === 0 ? 'utf-16le' : 'utf-8');
}

/** Throws ConfigError for a file that is no text. */
export function readSource(file: string, bytes: Buffer): Source {
  const text = decodeText(bytes);
  if (text.includes('\0')) fail({ file }, ...NOT_TEXT);
  return new Source(file, text);
}

const NOT_TEXT = [
  'the file has NUL characters: it is UTF-32, or not text',
  'Save it as UTF-8, for example with: iconv -f UTF-32 -t UTF-8',
] as const;

export function isGarbled(text: string): boolean {
  return text.includes('\uFFFD');
}

export const GARBLED = ['this text is not valid UTF-8', 'Save the file in the UTF-8 encoding.'] as const;
