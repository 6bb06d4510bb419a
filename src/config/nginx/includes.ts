import { existsSync, readdirSync } from 'node:fs';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import picomatch from 'picomatch';
import { formatSize, readBounded, UnreadableFile, type FileContent } from '../read/files.js';
import { LIMITS } from '../limits.js';
import { fail, type Findings, type Place } from '../read/problems.js';
import { readSource, type Source } from '../read/source.js';
import { grouped, quote } from '../values/text.js';
import { parseNginxSyntax, type Directive } from './syntax.js';

const WILDCARD = /[*?[]/;
/** Matching backtracks, at a cost that grows as the name's length to the power of the stars. */
const MAX_STARS_IN_A_NAME = 3;
const MAX_PATTERN_LENGTH = 1024;
const GLOB_AS_IN_NGINX = { nobrace: true, noextglob: true, noglobstar: true, nonegate: true, posix: true };

/** Reads the files that one nginx.conf names, within limits that hold for all of them together. */
export class Includes {
  private readonly budget = { words: LIMITS.values };
  private octets = 0;
  private visits = 0;

  constructor(
    private readonly main: Source,
    private readonly findings: Findings,
  ) {}

  topLevel(): Directive[] {
    this.octets = this.main.text.length;
    return this.expand(parseNginxSyntax(this.main, this.budget), [resolve(this.main.file)], 0);
  }

  read(path: string, place: Place, remedy: string): FileContent | undefined {
    this.countVisit(place);
    let content: FileContent;
    try {
      content = readBounded(path, LIMITS.fileOctets);
    } catch (error) {
      if (!(error instanceof UnreadableFile)) throw error;
      this.findings.error(place, `cannot read ${quote(path, 200)}: ${error.message}`, remedy);
      return undefined;
    }
    this.octets += content.bytes.length;
    if (this.octets <= LIMITS.fileOctets) return content;
    const cause = `the files come to more than the limit of ${formatSize(LIMITS.fileOctets)}`;
    return fail(place, cause, 'Pass a file that holds only the stream block.');
  }

  /** Follows includes at the top and within `stream`. Those of other blocks need not even exist. */
  private expand(directives: readonly Directive[], chain: readonly string[], depth: number): Directive[] {
    return directives.flatMap((directive) => {
      const { name, block } = directive;
      if (name === 'include') return this.include(directive, chain, depth);
      const matters = /^(stream|server|upstream|map)$/.test(name) && depth < 2;
      return block && matters ? { ...directive, block: this.expand(block, chain, depth + 1) } : directive;
    });
  }

  private include({ args, place }: Directive, chain: readonly string[], depth: number): Directive[] {
    if (args.length !== 1)
      fail(place, 'this takes one file name or pattern', 'Check for a missing semicolon.');
    if (chain.length > LIMITS.includeDepth) {
      fail(place, `includes are nested deeper than the limit of ${LIMITS.includeDepth}`, 'Flatten them.');
    }
    // As in nginx, a relative path starts at the main file's folder, whichever file holds the directive.
    const folder = isAbsolute(args[0]) ? '/' : dirname(this.main.file);
    const paths = WILDCARD.test(args[0]) ? this.glob(folder, args[0], place) : [join(folder, args[0])];
    return paths.flatMap((path) => {
      if (chain.includes(resolve(path)))
        fail(place, `${quote(path, 200)} includes itself`, 'Remove this include.');
      const content = this.read(
        path,
        place,
        "Correct the path. A relative one starts at the main file's folder.",
      );
      if (!content) return [];
      const directives = parseNginxSyntax(readSource(path, content.bytes), this.budget);
      return this.expand(directives, [...chain, resolve(path)], depth);
    });
  }

  private glob(start: string, pattern: string, place: Place): string[] {
    const names = pattern.split('/').filter((name) => name !== '');
    if (
      pattern.length > MAX_PATTERN_LENGTH ||
      names.some((name) => name.split(/\*+/).length > MAX_STARS_IN_A_NAME + 1)
    ) {
      fail(
        place,
        'the pattern is too complex',
        `Use at most ${MAX_STARS_IN_A_NAME} stars in each part of a short path.`,
      );
    }
    let paths = [start];
    for (const name of names) {
      paths = paths.flatMap((folder) => {
        this.countVisit(place);
        if (!WILDCARD.test(name)) return existsSync(join(folder, name)) ? join(folder, name) : [];
        const matches = picomatch(name.replace(/[()|+]/g, '\\$&'), GLOB_AS_IN_NGINX);
        return this.list(folder, place)
          .filter((entry) => matches(entry))
          .map((entry) => join(folder, entry));
      });
    }
    return paths;
  }

  private list(folder: string, place: Place): string[] {
    try {
      return readdirSync(folder).sort();
    } catch (error) {
      // A folder that cannot be listed may hold servers, so only one that is not there counts as empty.
      if ((error as NodeJS.ErrnoException).code === 'EACCES') {
        this.findings.error(
          place,
          `cannot list ${quote(folder, 200)}: permission denied`,
          'Run as a user who can.',
        );
      }
      return [];
    }
  }

  private countVisit(place: Place): void {
    if (++this.visits <= LIMITS.includedFiles) return;
    const cause = `the includes reach more than the limit of ${grouped(LIMITS.includedFiles)} files and folders`;
    fail(place, cause, 'Join some of the files.');
  }
}
