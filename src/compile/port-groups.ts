// The table of bpf/lib/port_groups.h: how far each port lies from the first of its group.

import type { Listener } from '../config/model.js';
import { lastPortOf, PortGroups } from '../config/values/ports.js';
import { contentsOf, type MapContents } from './contents.js';

const ROW_LENGTH = 4;

export function compilePortGroups(listeners: readonly Listener[]): MapContents {
  const groups = new PortGroups(listeners);
  const rows = new Map<number, { offsets: number[] }>();
  const done = new Set<number>();
  for (const range of listeners.filter(({ lastPort }) => lastPort !== undefined)) {
    groups.of(range).forEach((first, index, firsts) => {
      if (done.has(first)) return;
      done.add(first);
      for (let port = first + 1; port < (firsts[index + 1] ?? lastPortOf(range) + 1); port++) {
        const at = Math.floor(port / ROW_LENGTH);
        const row = rows.get(at) ?? { offsets: Array<number>(ROW_LENGTH).fill(0) };
        row.offsets[port % ROW_LENGTH] = port - first;
        rows.set(at, row);
      }
    });
  }
  return contentsOf('port_group_row', rows);
}
