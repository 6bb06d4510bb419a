// nginx's configuration syntax, by the rules of its ngx_conf_read_token().

import { LIMITS } from '../limits.js';
import { fail, type Place } from '../read/problems.js';
import type { Source } from '../read/source.js';
import { grouped } from '../values/text.js';

export interface Directive {
  /** In lower case. */
  readonly name: string;
  readonly args: readonly string[];
  readonly block?: readonly Directive[];
  readonly place: Place;
}

/** Shared by a file and all that it includes. */
export interface WordBudget {
  words: number;
}

const ESCAPES: Record<string, string> = { t: '\t', r: '\r', n: '\n' };
const BLANK = /\s/;

export function parseNginxSyntax(source: Source, budget: WordBudget = { words: LIMITS.values }): Directive[] {
  return new Parser(source, budget).block(0);
}

class Parser {
  private readonly text: string;
  private at = 0;

  constructor(
    private readonly source: Source,
    private readonly budget: WordBudget,
  ) {
    this.text = source.text;
  }

  block(depth: number): Directive[] {
    const opening = this.at - 1;
    if (depth > LIMITS.nesting) {
      this.fail(
        opening,
        `blocks are nested deeper than the limit of ${LIMITS.nesting}`,
        'Check that each is closed.',
      );
    }
    const directives: Directive[] = [];
    for (let next = this.peek(); next !== undefined; next = this.peek()) {
      if (next !== '}') directives.push(this.directive(depth));
      else if (depth === 0) this.fail(this.at, 'this } closes no block', 'Remove it.');
      else return (this.at++, directives);
    }
    if (depth > 0) this.fail(opening, 'this block is not closed', 'Add the missing }.');
    return directives;
  }

  private directive(depth: number): Directive {
    const start = this.at;
    const words: string[] = [];
    let next = this.peek();
    for (; next !== ';' && next !== '{'; next = this.peek()) {
      if (next === undefined || next === '}')
        this.fail(start, 'this directive does not end', 'End it with a semicolon.');
      words.push(this.word());
    }
    if (words.length === 0) this.fail(start, `there is no directive before this ${next}`, 'Remove it.');
    this.at++;
    const name = words[0].toLowerCase();
    const directive = { name, args: words.slice(1), place: this.source.placeAt(start, showName(name)) };
    if (next === ';') return directive;
    return { ...directive, block: name.endsWith('_by_lua_block') ? this.skipLua() : this.block(depth + 1) };
  }

  /** The next character that is neither blank nor in a comment. */
  private peek(): string | undefined {
    const { text } = this;
    for (let inComment = false; this.at < text.length; this.at++) {
      const next = text[this.at];
      if (next === '#') inComment = true;
      else if (next === '\n' || next === '\r') inComment = false;
      else if (!inComment && !BLANK.test(next)) return next;
    }
    return undefined;
  }

  private word(): string {
    if (--this.budget.words < 0) {
      const cause = `the configuration holds more than the limit of ${grouped(LIMITS.values)} words`;
      this.fail(this.at, cause, 'Pass a file that holds only the stream block.');
    }
    const { text } = this;
    const start = this.at;
    const isQuoted = text[start] === '"' || text[start] === "'";
    const endsBareWord = (at: number): boolean =>
      text[at] === ';' || (text[at] === '{' && text[at - 1] !== '$') || BLANK.test(text[at]);
    let end = isQuoted ? start + 1 : start;
    while (end < text.length && !(isQuoted ? text[end] === text[start] : endsBareWord(end))) {
      end += text[end] === '\\' ? 2 : 1;
    }
    if (isQuoted && end >= text.length)
      this.fail(start, 'this quotation is not closed', 'Add the closing quote.');
    this.at = isQuoted ? end + 1 : end;
    const raw = text.slice(isQuoted ? start + 1 : start, end);
    return raw.replace(/\\(["'\\trn])/g, (_, escaped: string) => ESCAPES[escaped] ?? escaped);
  }

  /** OpenResty's blocks hold Lua, whose strings and comments may have unpaired braces. */
  private skipLua(): [] {
    const opening = this.at - 1;
    const landmarks = /[{}"']|(?:--)?\[(=*)\[|--/g;
    for (let depth = 1; depth > 0;) {
      landmarks.lastIndex = this.at;
      const match = landmarks.exec(this.text);
      if (!match) this.fail(opening, 'this block is not closed', 'Add the missing }.');
      const [mark, level] = match;
      this.at = landmarks.lastIndex;
      if (mark === '{' || mark === '}') depth += mark === '{' ? 1 : -1;
      else if (level !== undefined) this.skipPast(`]${level}]`, false);
      else this.skipPast(mark === '--' ? '\n' : mark, mark !== '--');
    }
    return [];
  }

  private skipPast(closing: string, hasEscapes: boolean): void {
    while (this.at < this.text.length && !this.text.startsWith(closing, this.at)) {
      this.at += hasEscapes && this.text[this.at] === '\\' ? 2 : 1;
    }
    this.at += closing.length;
  }

  private fail(offset: number, cause: string, remedy: string): never {
    return fail(this.source.placeAt(offset), cause, remedy);
  }
}

/** A name that no directive could have may be a secret, in a file that was included by mistake. */
function showName(name: string): string | undefined {
  return /^[a-z][a-z_-]{0,47}\d?$/.test(name) && !/^[0-9a-f]{12,}$/.test(name) ? name : undefined;
}
