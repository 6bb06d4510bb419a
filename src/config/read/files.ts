import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { resolve } from 'node:path';
import { getSystemErrorMap } from 'node:util';

export interface FileContent {
  readonly bytes: Buffer;
  /** Every user of the host may read it. */
  readonly isPublic: boolean;
}

/** Why a file could not be read, as a phrase. */
export class UnreadableFile extends Error {
  /** Set where the usual one would not help, as when root could read it. */
  remedy?: string;
}

/** Where the file names in a configuration lead. */
export interface Folder {
  /** For messages, and for `read`. */
  pathOf(name: string): string;
  /** Throws UnreadableFile. */
  read(path: string, maxOctets: number): FileContent;
}

/** Relative names start at `folder`. */
export function folderAt(folder: string): Folder {
  return { pathOf: (name) => resolve(folder, name), read: readBounded };
}

const CHUNK_OCTETS = 64 * 1024;

/** Reads up to a limit rather than trusting the file's size, which pipes and devices do not have. */
export function readBounded(path: string, maxOctets: number): FileContent {
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, 'r');
    const chunk = Buffer.allocUnsafe(CHUNK_OCTETS);
    const chunks: Buffer[] = [];
    for (let total = 0, length; (length = readSync(descriptor, chunk)) > 0;) {
      total += length;
      if (total > maxOctets)
        throw new UnreadableFile(`it is larger than the limit of ${formatSize(maxOctets)}`);
      chunks.push(Buffer.from(chunk.subarray(0, length)));
    }
    const stats = fstatSync(descriptor);
    const isPublic = process.platform !== 'win32' && stats.isFile() && (stats.mode & 0o004) !== 0;
    return { bytes: Buffer.concat(chunks), isPublic };
  } catch (error) {
    if (error instanceof UnreadableFile) throw error;
    throw Object.assign(new UnreadableFile(describeSystemError(error)), { remedy: sudoIfDenied(error) });
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

export function sudoIfDenied(error: unknown): string | undefined {
  const helps = (error as NodeJS.ErrnoException).code === 'EACCES' && process.geteuid?.();
  return helps ? 'Run the command as root, for example with sudo.' : undefined;
}

/** "permission denied", without the code and path that Node adds. */
export function describeSystemError(error: unknown): string {
  const { errno, code } = error as NodeJS.ErrnoException;
  if (code === 'EISDIR') return 'it is a folder';
  return getSystemErrorMap().get(errno ?? 0)?.[1] ?? 'that is not a usable file name';
}

export function formatSize(octets: number): string {
  return octets >= 2 ** 20 ? `${octets / 2 ** 20} MiB` : `${octets / 2 ** 10} KiB`;
}

export const PUBLIC_KEYS_WARNING =
  'holds a key, and every user of this host can read it. Run chmod o-r on it.';
