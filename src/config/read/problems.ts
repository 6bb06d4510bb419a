import { UsageError } from '../../errors.js';
import { LIMITS } from '../limits.js';
import { counted, printable } from '../values/text.js';

/** The way from the top of a document to one value. */
export type Path = readonly (string | number)[];

export interface Place {
  readonly file: string;
  readonly line?: number;
  readonly column?: number;
  /** A path such as services[0].listen, or an nginx directive. */
  readonly field?: string;
}

export interface Problem extends Place {
  readonly cause: string;
  readonly remedy: string;
}

/** Everything that is wrong with a configuration. */
export class ConfigError extends UsageError {
  constructor(
    readonly problems: readonly Problem[],
    notShown = 0,
  ) {
    super(describeAll(problems, notShown));
  }
}

/** Stops at a problem after which nothing more can be read. */
export function fail(place: Place, cause: string, remedy: string): never {
  throw new ConfigError([{ ...place, cause, remedy }]);
}

export function formatPath(path: Path): string {
  const steps = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${step}`));
  return steps.join('').replace(/^\./, '');
}

function formatPlace({ file, line, column }: Place): string {
  return printable(line === undefined ? file : `${file}:${line}:${column}`);
}

function heading(place: Place): string {
  return place.field ? `${formatPlace(place)}: ${printable(place.field)}` : formatPlace(place);
}

function describeAll(problems: readonly Problem[], notShown: number): string {
  const entries = problems.map((each) => `${heading(each)}: ${each.cause}\n  ${each.remedy}`);
  if (entries.length === 1) return entries[0];
  if (notShown > 0) entries.push(`... and ${counted(notShown, 'more problem')}`);
  return [`${counted(problems.length + notShown, 'problem')} in the configuration`, ...entries].join('\n');
}

/** Gathers the problems and warnings of one configuration, which may span several files. */
export class Findings {
  private readonly problems = new Map<string, Problem>();
  private readonly notes = new Set<string>();
  private problemsNotShown = 0;
  private notesNotShown = 0;

  error(place: Place, cause: string, remedy: string): void {
    if (this.problems.size >= LIMITS.problemsShown) this.problemsNotShown++;
    // Services that share a file or an upstream would each report its faults.
    else this.problems.set(`${heading(place)}${cause}`, { ...place, cause, remedy });
  }

  warn(place: Place, message: string): void {
    if (this.notes.size >= LIMITS.problemsShown) this.notesNotShown++;
    else this.notes.add(`${heading(place)}: ${message}`);
  }

  /** Takes over what has been gathered apart. */
  absorb(other: Findings): void {
    for (const problem of other.problems.values()) this.error(problem, problem.cause, problem.remedy);
    for (const note of other.notes) {
      if (this.notes.size >= LIMITS.problemsShown) this.notesNotShown++;
      else this.notes.add(note);
    }
    this.problemsNotShown += other.problemsNotShown;
    this.notesNotShown += other.notesNotShown;
  }

  get errors(): Problem[] {
    return [...this.problems.values()];
  }

  get warnings(): string[] {
    const rest = this.notesNotShown > 0 ? [`... and ${counted(this.notesNotShown, 'more warning')}`] : [];
    return [...this.notes, ...rest];
  }

  throwIfFailed(): void {
    if (this.problems.size === 0) return;
    const inFileOrder = [...this.problems.values()].sort(
      (a, b) =>
        a.file.localeCompare(b.file) || (a.line ?? 0) - (b.line ?? 0) || (a.column ?? 0) - (b.column ?? 0),
    );
    throw new ConfigError(inFileOrder, this.problemsNotShown);
  }
}

interface Document {
  readonly findings: Findings;
  readonly locate: (path: Path) => Place;
  /** Paths of malformed values, and of everything that holds one. */
  readonly damage: Map<string, 'itself' | 'within'>;
}

/** A position in a document, at which problems can be reported. */
export class Cursor {
  private constructor(
    private readonly document: Document,
    readonly path: Path,
  ) {}

  static top(findings: Findings, locate: (path: Path) => Place): Cursor {
    return new Cursor({ findings, locate, damage: new Map() }, []);
  }

  at(...steps: Path): Cursor {
    return new Cursor(this.document, [...this.path, ...steps]);
  }

  get place(): Place {
    return this.document.locate(this.path);
  }

  /** For a message that points at a second position. */
  get reference(): string {
    const { place } = this;
    return `${printable(place.field ?? 'the entry')} (${formatPlace(place)})`;
  }

  error(cause: string, remedy: string, place = this.place): void {
    this.document.findings.error(place, cause, remedy);
  }

  warn(message: string, place = this.place): void {
    this.document.findings.warn(place, message);
  }

  /** Marks this value as unusable, so that later checks pass over it and go on with the rest. */
  markMalformed(): void {
    const { damage } = this.document;
    for (let length = 0; length < this.path.length; length++) {
      const holder = formatPath(this.path.slice(0, length));
      if (!damage.has(holder)) damage.set(holder, 'within');
    }
    damage.set(formatPath(this.path), 'itself');
  }

  /** This value has the right shape, though some part of it may not. */
  get isReadable(): boolean {
    return this.damage !== 'itself';
  }

  /** This value and all its parts have the right shape. */
  get isSound(): boolean {
    return this.damage === undefined;
  }

  private get damage(): 'itself' | 'within' | undefined {
    const { damage } = this.document;
    return damage.size === 0 ? undefined : damage.get(formatPath(this.path));
  }
}
