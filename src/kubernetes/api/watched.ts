// A copy of some of the cluster's objects, which the library's informer keeps up to date. While the API server is
// away, the copy stays as it was.

import { type KubernetesListObject, type KubernetesObject, ListWatch, Watch } from '@kubernetes/client-node';
import { log } from '../../agent/log.js';
import { type Client, explained } from './client.js';

const RETRY_MS = 1000;
const WATCH_SECONDS = 300;
const GRACE_SECONDS = 30;

interface Selectors {
  readonly labelSelector?: string;
  readonly fieldSelector?: string;
}

export interface Collection<T extends KubernetesObject> extends Selectors {
  /** For messages, such as "the Services". */
  readonly what: string;
  readonly path: string;
  list(selectors: Selectors): Promise<KubernetesListObject<T>>;
}

/** The server is asked to end each watch in time, so one that goes on has a server that hangs. */
class TimedWatch extends Watch {
  override async watch(...[path, query, ...handlers]: Parameters<Watch['watch']>): Promise<AbortController> {
    const timed = { ...query, timeoutSeconds: WATCH_SECONDS, allowWatchBookmarks: true };
    const request = await super.watch(path, timed, ...handlers);
    setTimeout(() => request.abort(), 1000 * (WATCH_SECONDS + GRACE_SECONDS)).unref();
    return request;
  }
}

export class Watched<T extends KubernetesObject> {
  /** Until then the copy is empty, which says nothing about the cluster. */
  hasListed = false;
  private readonly informer: ListWatch<T>;
  private retry?: NodeJS.Timeout;
  private failure?: string;
  private isStopped = false;

  /** `onChange` comes in the middle of a new list, so it should only take a note. */
  constructor(
    { config }: Client,
    private readonly collection: Collection<T>,
    onChange: () => void,
  ) {
    const { path, labelSelector, fieldSelector } = collection;
    const list = async (): Promise<KubernetesListObject<T>> => {
      const objects = await collection.list({ labelSelector, fieldSelector });
      this.hasListed = true;
      onChange();
      return objects;
    };
    this.informer = new ListWatch(path, new TimedWatch(config), list, false, labelSelector, fieldSelector);
    this.informer.on('change', ({ metadata }) => {
      // It is the largest part of most objects.
      if (metadata) metadata.managedFields = undefined;
      onChange();
    });
    this.informer.on('error', (error) => this.fail(error));
  }

  /** An object that has not changed is the same object as before. */
  get objects(): readonly T[] {
    return this.informer.list();
  }

  start(): void {
    this.retry = undefined;
    this.informer.start().then(
      () => this.onStarted(),
      (error) => this.fail(error),
    );
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.retry);
    void this.informer.stop();
  }

  private onStarted(): void {
    if (this.isStopped) return this.stop();
    if (this.retry || !this.failure) return;
    this.failure = undefined;
    log.info(`${this.collection.what} are watched again`);
  }

  /** The informer lists again by itself after a 410, and stops at any other error. */
  private fail(cause: unknown): void {
    if (this.isStopped) return;
    const error = explained(cause);
    if (String(error) !== this.failure) log.failure(`watch ${this.collection.what}`, error);
    this.failure = String(error);
    this.retry ??= setTimeout(() => this.start(), RETRY_MS);
  }
}
