// Output that never holds up the caller. Node's own streams block on a terminal that Ctrl-S has stopped, and on a
// full pipe whose other users have made it blocking. Here a thread of Node's pool waits instead.

import { write } from 'node:fs';

export const STDOUT = 1;
export const STDERR = 2;
const MAX_WAITING_OCTETS = 1 << 20;
const RETRY_MS = 50;

/** One queue for both streams keeps their order. Its first entry is being written. */
const queue: { readonly fd: number; text: Buffer }[] = [];
let waitingOctets = 0;
let droppedLines = 0;

/** Drops the lines if too many wait already, and says so when the reader is back. */
export function print(fd: typeof STDOUT | typeof STDERR, lines: readonly string[]): void {
  if (waitingOctets >= MAX_WAITING_OCTETS) return void (droppedLines += lines.length);
  const text = Buffer.from(lines.map((line) => `${line}\n`).join(''));
  waitingOctets += text.length;
  if (queue.push({ fd, text }) === 1) writeFirst();
}

function writeFirst(): void {
  const [first] = queue;
  write(first.fd, first.text, (error, written) => {
    if (error?.code === 'EAGAIN') return void setTimeout(writeFirst, RETRY_MS);
    // After any other error, such as a reader that has gone, there is nobody to tell.
    const done = error ? first.text.length : written;
    waitingOctets -= done;
    first.text = first.text.subarray(done);
    if (first.text.length === 0) queue.shift();
    if (queue.length > 0) return writeFirst();
    if (droppedLines > 0) print(STDERR, [`${droppedLines} lines were dropped while the output was blocked`]);
    droppedLines = 0;
  });
}
