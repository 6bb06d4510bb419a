// The way to the API server, by the official client library.

import type { Agent } from 'node:http';
import {
  AbortError,
  ApiException,
  type Configuration,
  createConfiguration,
  FetchError,
  KubeConfig,
  ServerConfiguration,
} from '@kubernetes/client-node';
import { describeSystemError } from '../../config/read/files.js';
import { quote } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';

const PATIENCE_MS = 30_000;
const AGENT_MS = 60_000;

export class Client {
  readonly config = new KubeConfig();
  /** The controller's own, for its Leases. */
  readonly namespace: string;
  private readonly server: string;
  private lasting?: { readonly agent: Agent; readonly until: number };

  /** Without a kubeconfig, it uses the service account of the pod that it runs in. */
  constructor(kubeconfig = process.env.KUBECONFIG) {
    const { config } = this;
    if (kubeconfig) loadFile(config, kubeconfig);
    else if (process.env.KUBERNETES_SERVICE_HOST) config.loadFromCluster();
    else
      throw new UsageError('this is not a pod, and no kubeconfig was named', 'Name one with --kubeconfig.');
    const cluster = config.getCurrentCluster();
    if (!cluster)
      throw new UsageError(
        'the kubeconfig has no current context',
        'Choose one with: kubectl config use-context NAME',
      );
    this.server = cluster.server;
    this.namespace = config.getContextObject(config.currentContext)?.namespace || 'default';
  }

  /** As `KubeConfig.makeApiClient`, whose requests would wait for ever. */
  api<Api>(kind: new (configuration: Configuration) => Api, patienceMs = PATIENCE_MS): Api {
    return new kind(
      createConfiguration({
        baseServer: new ServerConfiguration(this.server, {}),
        authMethods: { default: this.config },
        promiseMiddleware: [
          {
            pre: async (request) => {
              request.setSignal(AbortSignal.timeout(patienceMs));
              request.setAgent(this.lastingAgent(request.getAgent() as Agent));
              return request;
            },
            post: async (response) => response,
          },
        ],
      }),
    );
  }

  /** The library makes an agent for each request, and so a TLS handshake. It also has the latest client certificate. */
  private lastingAgent(fresh: Agent): Agent {
    if (!this.lasting || performance.now() > this.lasting.until)
      this.lasting = {
        agent: Object.assign(fresh, { keepAlive: true }),
        until: performance.now() + AGENT_MS,
      };
    return this.lasting.agent;
  }
}

function loadFile(config: KubeConfig, path: string): void {
  try {
    config.loadFromFile(path);
  } catch (error) {
    // The parser's own message would quote the text, which holds credentials.
    const cause = (error as NodeJS.ErrnoException).code
      ? describeSystemError(error)
      : 'it is not a kubeconfig';
    throw new UsageError(`cannot read ${quote(path, 200)}: ${cause}`, 'Name a file that kubectl accepts.');
  }
}

export const [NOT_FOUND, CONFLICT] = [404, 409];

/** The HTTP status with which the API server refused a request or a watch. */
export function statusOf(error: unknown): number | undefined {
  return error instanceof ApiException ? error.code : (error as { statusCode?: number }).statusCode;
}

/** Undefined if the answer has one of these statuses. */
export async function unless<T>(statuses: readonly number[], request: Promise<T>): Promise<T | undefined> {
  try {
    return await request;
  } catch (error) {
    if (statuses.includes(statusOf(error) ?? 0)) return undefined;
    throw error;
  }
}

/** A failed request in words that stay the same for as long as the cause does. Other errors come back as they are. */
export function explained(error: unknown): unknown {
  const status = statusOf(error);
  if (status) {
    const remedy = status === 403 ? 'Grant what packaging/kubernetes/rbac.yaml does.' : undefined;
    return new OperatorError(`the API server answers ${status}: ${messageOf(error as Error)}`, remedy);
  }
  if (error instanceof AbortError) return new OperatorError('the API server does not answer');
  const { code } = error as NodeJS.ErrnoException;
  return error instanceof FetchError || code
    ? new OperatorError(`the API server cannot be reached: ${code ?? (error as Error).message}`)
    : error;
}

function messageOf(error: Error): string {
  if (!(error instanceof ApiException)) return error.message;
  try {
    return JSON.parse(error.body).message;
  } catch {
    return 'it gives no reason';
  }
}
