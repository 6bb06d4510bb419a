// What a balancer records about itself. It lives in a map of the program, so it can never be stale.

import type { Slots } from '../compile/slots.js';
import { OperatorError } from '../errors.js';
import type { StoredConfig } from './stored-config.js';

/** Covers the manifest and every layout in counters.h, flows.h and state.h of bpf/balancer/layouts/. */
export const STATE_VERSION = 3;

export type AttachMode = 'native' | 'generic';

export interface Manifest extends StoredConfig {
  readonly stateVersion: number;
  /** Names the balancer, which may span several interfaces, from its first `attach` to `detach`. */
  readonly id: string;
  /** Counts reloads. */
  readonly generation: number;
  /** Hex. Keys the state tables' hash, and tokens where the configuration gives no key. */
  readonly secret: string;
  readonly tableSize: number;
  readonly source: ConfigSource;
  readonly slots: Slots;
  /** See src/compile/listen-addresses.ts. Absent before state version 3. */
  readonly listenAddresses?: readonly string[];
  readonly links: readonly ManifestLink[];
  /** What wildcard listen addresses stood for. */
  readonly localAddresses: readonly string[];
  /** A digest of all that the programs took from the host, but for the servers' next hops. */
  readonly hostDigest: string;
  /** Whether the links carry the tc relay. */
  readonly relays: boolean;
  /** A service has spliced TCP connections since `attach`. They need that code, even after a reload that ends it. */
  readonly hasSpliced?: boolean;
  readonly restore: Restore;
  readonly fallbacks?: readonly Fallback[];
}

/** A link that is generic because its driver refused native mode, for a cause that has a remedy. */
export interface Fallback {
  readonly ifindex: number;
  /** The link's settings at the time. */
  readonly conditions: string;
  readonly warning: string;
}

export interface ConfigSource {
  readonly path: string;
  /** nginx-quic-lb's files name others relative to the working directory. */
  readonly workingDirectory: string;
  /** The services are those of a Kubernetes cluster, which change by themselves. `path` then only says so. */
  readonly isCluster?: true;
}

export interface ManifestLink {
  readonly slot: number;
  readonly ifindex: number;
  readonly mode: AttachMode;
  /** Loopback, attached for the sake of a server on this host rather than by request. */
  readonly implicit: boolean;
}

/** What `detach` must put back. It is recorded before it is changed. */
export interface Restore {
  /** Former values, by path under /proc/sys. */
  readonly sysctls: Readonly<Record<string, string>>;
  /** Interfaces that had no clsact qdisc. */
  readonly qdiscs: readonly number[];
}

export const MANIFEST_PAGE_SIZE = 4096;
/** JSON may end in spaces, so a reader needs no length. */
export const MANIFEST_FILLER = ' ';

/** JSON, padded with spaces to whole pages. */
export function encodeManifest(manifest: Manifest): Buffer {
  const text = Buffer.from(JSON.stringify(manifest));
  const pages = Math.ceil(text.length / MANIFEST_PAGE_SIZE);
  const contents = Buffer.alloc(pages * MANIFEST_PAGE_SIZE, MANIFEST_FILLER);
  text.copy(contents);
  return contents;
}

let lastWritten: { readonly manifest: Manifest; readonly text: Buffer } | undefined;

/** Spares a process that installs one generation after another from decoding its own. */
export function rememberManifest(manifest: Manifest, text: Buffer): void {
  lastWritten = { manifest, text };
}

export function decodeManifest(contents: Buffer): Manifest {
  if (lastWritten?.text.equals(contents.subarray(0, lastWritten.text.length))) return lastWritten.manifest;
  let manifest: Manifest;
  try {
    manifest = JSON.parse(contents.toString());
  } catch {
    // The parser's own message would quote the text, which holds keys.
    throw new OperatorError(
      "the attached balancer's record of itself is damaged",
      'Remove the program with: ip link set dev <interface> xdp off (or xdpgeneric off)',
    );
  }
  // Each version has only added fields to the manifest. Their tables differ: see migrate/.
  if (![1, 2, STATE_VERSION].includes(manifest.stateVersion)) {
    throw new OperatorError(
      `the attached balancer keeps state of version ${manifest.stateVersion}, and this release knows versions up to ${STATE_VERSION}`,
      'Manage it with the release that attached it, or detach it with that release first.',
    );
  }
  return manifest;
}
