import type { Place } from './problems.js';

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
 * Decodes UTF-8 or UTF-16, with or without a byte-order mark. Octets of a legacy code page become
 * U+FFFD: harmless in a comment, and refused in a value (see `isGarbled`).
 */
export function decodeText(bytes: Buffer): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return bytes.toString('utf16le');
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) {
    return Buffer.from(bytes.subarray(0, bytes.length & ~1))
      .swap16()
      .toString('utf16le');
  }
  return bytes.toString('utf8');
}

export function isGarbled(text: string): boolean {
  return text.includes('\uFFFD');
}

export const GARBLED = ['this text is not valid UTF-8', 'Save the file in the UTF-8 encoding.'] as const;
