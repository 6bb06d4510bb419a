import type { Path, Place } from '../read/problems.js';

/** Remembers where each part of a translated document came from, so that errors point at the user's own files. */
export class Origins {
  private readonly places = new Map<
    unknown,
    { whole?: Place; parts: Record<string | number, Place | undefined> }
  >();

  mark<Value extends object>(
    value: Value,
    whole?: Place,
    parts: Record<string | number, Place | undefined> = {},
  ): Value {
    this.places.set(value, { whole, parts });
    return value;
  }

  /** The most exact place known along the path. */
  locate(document: unknown, path: Path, fallback: Place): Place {
    let place = fallback;
    let value = document;
    for (const step of path) {
      place = this.places.get(value)?.parts[step] ?? place;
      value = (value as Record<string | number, unknown> | undefined)?.[step];
      place = this.places.get(value)?.whole ?? place;
    }
    return place;
  }
}
