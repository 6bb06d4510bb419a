import { createRequire } from 'node:module';
import { endianness } from 'node:os';
import type Koffi from 'koffi';
import type { LibraryHandle } from 'koffi';
import { OperatorError } from '../errors.js';

/** The address of C memory. */
export type Pointer = bigint;

/** Defers `create` until first use, so that importing this folder works on any host. */
export function lazy<T extends object | Pointer>(create: () => T): () => T {
  let value: T | undefined;
  return () => (value ??= create());
}

export const ffi = lazy((): typeof Koffi => {
  if (process.platform !== 'linux' || endianness() !== 'LE' || !process.arch.includes('64')) {
    throw new OperatorError(
      `This needs Linux on a 64-bit little-endian processor, not ${process.platform} on ${process.arch}.`,
      'Run it on an x86-64 or arm64 Linux host.',
    );
  }
  return createRequire(import.meta.url)('koffi');
});

/** Binds a C prototype on its first call. `F` is the function's type as JavaScript sees it. */
export function bind<F extends (...args: never[]) => unknown>(
  library: () => LibraryHandle,
  prototype: string,
): F {
  const bound = lazy(() => library().func(prototype));
  return ((...args) => bound()(...args)) as F;
}

/** For a pointer inside a C struct. The caller keeps `buffer` referenced until the call has returned. */
export function addressOf(buffer: Buffer): Pointer {
  return ffi().address(buffer);
}

/** C memory as a Buffer, without a copy. */
export function view(pointer: Pointer, length: number): Buffer {
  return Buffer.from(ffi().view(pointer, length));
}

/** The text in a NUL-padded field. */
export function cString(field: Buffer): string {
  const end = field.indexOf(0);
  return field.toString('utf8', 0, end < 0 ? field.length : end);
}
