import { distance } from 'fastest-levenshtein';

const LONGEST_WORD = 40;

/** The known word that `word` most likely stands for, if any is close. */
export function suggest(word: string, known: readonly string[]): string | undefined {
  if (word.length > LONGEST_WORD) return undefined;
  const typed = lettersOf(word);
  const candidates = known.filter((each) => each.length <= LONGEST_WORD);
  let best: string | undefined;
  let bestDistance = Math.max(2, Math.floor(typed.length / 3)) + 1;
  for (const candidate of candidates) {
    const apart = distance(typed, lettersOf(candidate));
    if (apart < bestDistance && (apart < typed.length - 1 || apart === 0))
      [best, bestDistance] = [candidate, apart];
  }
  if (best !== undefined || typed.length < 3) return best;
  return candidates.find((each) => typed.startsWith(lettersOf(each)) || lettersOf(each).startsWith(typed));
}

function lettersOf(word: string): string {
  return word.toLowerCase().replace(/[-_ ]/g, '');
}
