// JSON as people write it: comments, trailing commas and keys in any letter case.
// No message from here quotes the text, which may hold keys.

import { printParseErrorCode, visit, type JSONVisitor, type ParseErrorCode } from 'jsonc-parser';
import { LIMITS } from '../limits.js';
import { fail, formatPath, type Findings, type Path, type Place } from './problems.js';
import { GARBLED, isGarbled, type Source } from './source.js';
import { grouped } from '../values/text.js';

export interface JsonDocument {
  /** Object keys are in lower case. */
  readonly value: unknown;
  /** The place of the value at a path, or of the nearest enclosing value that exists. */
  locate(path: Path): Place;
}

type Container = unknown[] | Record<string, unknown>;

export function parseJson(source: Source, findings: Findings): JsonDocument {
  const top: unknown[] = [];
  const offsets = new Map<unknown, Map<string | number, number>>([[top, new Map()]]);
  const open: Container[] = [top];
  const openPath: (string | number)[] = [];
  let key = '';
  let values = 0;

  const placeOf = (offset: number, step: string | number): Place =>
    source.placeAt(offset, fieldName([...openPath, step].slice(1)));

  function add(value: unknown, offset: number): string | number {
    if (++values > LIMITS.values) {
      const cause = `the file holds more than the limit of ${grouped(LIMITS.values)} values`;
      fail(source.placeAt(offset), cause, 'Split the services among several balancers.');
    }
    const parent = open[open.length - 1];
    if (!Array.isArray(parent)) {
      parent[key] = value;
      return key;
    }
    offsets.get(parent)?.set(parent.length, offset);
    return parent.push(value) - 1;
  }

  function begin(container: Container, offset: number): void {
    if (open.length > LIMITS.nesting) {
      const cause = `brackets are nested deeper than the limit of ${LIMITS.nesting}`;
      fail(source.placeAt(offset), cause, 'Check that each bracket is closed.');
    }
    openPath.push(add(container, offset));
    open.push(container);
    offsets.set(container, new Map());
  }

  function end(): void {
    open.pop();
    openPath.pop();
  }

  const visitor: JSONVisitor = {
    onObjectBegin: (offset) => begin(Object.create(null), offset),
    onArrayBegin: (offset) => begin([], offset),
    onObjectEnd: end,
    onArrayEnd: end,
    onObjectProperty(name, offset) {
      key = name.trim().toLowerCase();
      const siblings = offsets.get(open[open.length - 1]);
      const earlier = siblings?.get(key);
      if (earlier !== undefined) {
        const cause = `duplicate key: it is also on line ${source.placeAt(earlier).line}`;
        findings.error(placeOf(offset, key), cause, 'Keep one of the two.');
      }
      siblings?.set(key, offset);
    },
    onLiteralValue(value, offset) {
      const step = add(value, offset);
      if (typeof value === 'string' && isGarbled(value)) findings.error(placeOf(offset, step), ...GARBLED);
    },
    // What follows a syntax error cannot be trusted, so only the first is reported.
    onError: (code, offset, length) =>
      fail(source.placeAt(offset), ...explainSyntax(code, source.text.slice(offset, offset + length))),
  };
  visit(source.text, visitor, { allowTrailingComma: true });

  function locate(path: Path): Place {
    let holder: unknown = top;
    let offset = 0;
    for (const step of [0, ...path]) {
      const found = offsets.get(holder)?.get(step);
      if (found === undefined) break;
      offset = found;
      holder = (holder as Record<string | number, unknown>)[step];
    }
    return source.placeAt(offset, fieldName(path));
  }
  return { value: top[0], locate };
}

/** Whether an object key can be shown: one with many digits, or only hex ones, may be a misplaced secret. */
export function isPlainKey(key: string): boolean {
  return /^[\p{L}_$#/ -]{0,40}\d{0,3}$/u.test(key) && !/^[0-9a-f]{12,}$/.test(key);
}

function fieldName(path: Path): string {
  return formatPath(path.map((step) => (typeof step === 'number' || isPlainKey(step) ? step : '?')));
}

const SYNTAX_ERRORS: Record<string, [cause: string, remedy: string]> = {
  InvalidSymbol: ['this is not a JSON value', 'Put text, hex and addresses in double quotes.'],
  InvalidNumberFormat: ['this is not a JSON number', 'Put text, hex and addresses in double quotes.'],
  PropertyNameExpected: [
    'a key is expected here',
    'Write a key in double quotes, or close the object with }.',
  ],
  ValueExpected: ['a value is expected here', 'Add the value, or remove the extra comma.'],
  ColonExpected: ['a colon is expected here', 'Write "key": value.'],
  CommaExpected: [
    'a comma is expected here',
    'Add a comma or closing bracket before this. Hex and addresses need double quotes.',
  ],
  CloseBraceExpected: ['an object is not closed', 'Add the missing }.'],
  CloseBracketExpected: ['a list is not closed', 'Add the missing ].'],
  EndOfFileExpected: [
    'there is text after the end of the document',
    'Remove it, or the extra bracket before it.',
  ],
  UnexpectedEndOfComment: ['a comment is not closed', 'End it with */.'],
  UnexpectedEndOfString: ['a string is not closed', 'End it with a double quote on the same line.'],
  UnexpectedEndOfNumber: ['a number is incomplete', 'Put text, hex and addresses in double quotes.'],
  InvalidCharacter: ['a string holds a tab or control character', 'Remove it.'],
  InvalidUnicode: ['a string holds an incomplete \\u escape', 'Write a backslash as \\\\.'],
  InvalidEscapeCharacter: ['a string holds an unknown escape', 'Write a backslash as \\\\.'],
};

function explainSyntax(code: ParseErrorCode, token: string): readonly [cause: string, remedy: string] {
  // In Shift JIS and GBK, half of a character can look like a backslash.
  if (isGarbled(token)) return GARBLED;
  const found = token.at(0);
  const name = printParseErrorCode(code);
  if (found === undefined && name === 'ValueExpected') {
    return [
      'the file ends where a value is expected',
      'Complete it, or run "quiclb-xdp init" for a starter.',
    ];
  }
  if (name === 'InvalidSymbol' && found !== undefined) {
    if (/['‘’“”„]/.test(found)) return ['JSON has no such quotation mark', 'Use straight double quotes (").'];
    if (found === '`') return ['this is a Markdown fence', 'Remove the lines of backticks.'];
    if (found === '#') return ['JSON has no # comments', 'Start a comment with //.'];
    if (/[\s\p{C}]/u.test(found))
      return ['there is an invisible character here', 'Replace it with a plain space.'];
  }
  return SYNTAX_ERRORS[name] ?? ['this is not valid JSON', 'Correct the syntax here.'];
}
