// The counters of a server's program, for its --status.

import { grouped } from '../../config/values/text.js';
import { line } from '../terminal/layout.js';

/** A line for each verb, with the outcomes that begin with it and have happened. */
export function countLines(outcomes: Readonly<Record<string, number>>, verbs: readonly string[]): string[] {
  return verbs.map((verb) => {
    const each = Object.entries(outcomes)
      .filter(([outcome, count]) => outcome.startsWith(`${verb}_`) && count > 0)
      .map(([outcome, count]) => `${outcome.slice(verb.length + 1)} ${grouped(count)}`);
    return line(verb, each.join(', ') || 'none');
  });
}
