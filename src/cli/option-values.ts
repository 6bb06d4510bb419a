// Reads options that take the same kinds of value as conf.json.

import { BadValue } from '../config/values/readers.js';
import { UsageError } from '../errors.js';

/** Each word may be a list with commas. */
export function readEach<T>(option: string, words: readonly string[], read: (word: string) => T): T[] {
  if (words.length === 0)
    throw new UsageError(`${option} needs a value`, 'Give one, or leave the option out.');
  return words.flatMap((word) => word.split(',')).map((word) => readOne(option, word, read));
}

export function readOne<T>(option: string, word: string, read: (word: string) => T): T {
  try {
    return read(word);
  } catch (error) {
    throw error instanceof BadValue ? new UsageError(`${option}: ${error.cause}`, error.remedy) : error;
  }
}
