// Kubernetes' own etcd, API server and controllers, on one host of a test network.
import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { Agent, request } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { fetchCondaForge } from '../conda-forge.js';
import { type Host, type Network, type Outcome, type Process, until } from '../netns.js';
import { certificate } from '../peers.js';

const PORT = 6443;
const CLUSTER_IPS = '203.0.113.0/24,2001:db8:5::/112';
const START_MS = 120_000;

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- any object of the API
export type ApiObject = any;

export class ControlPlane {
  apiServer!: Process;
  private readonly adminToken = randomBytes(16).toString('hex');
  private readonly socketPath: string;
  private readonly agent = new Agent({ keepAlive: true });
  private readonly signingKey: string;
  private readonly adminConfig: string;

  /** `controllers` are those of kube-controller-manager to run, if any. */
  static async start(
    net: Network,
    host: Host,
    address: string,
    controllers: readonly string[],
  ): Promise<ControlPlane> {
    const plane = new ControlPlane(net, host, address, await fetchCondaForge('kubernetes'));
    plane.spawn('etcd', { 'data-dir': join(net.folder, 'etcd'), 'unsafe-no-fsync': true });
    plane.spawn(
      'kubectl',
      { kubeconfig: plane.adminConfig, 'unix-socket': plane.socketPath, 'disable-filter': true },
      'proxy',
    );
    await plane.startApiServer();
    if (controllers.length > 0) {
      const settings = { controllers: controllers.join(), 'leader-elect': false, 'secure-port': 0 };
      plane.spawn('kube-controller-manager', { kubeconfig: plane.adminConfig, ...settings });
    }
    return plane;
  }

  private constructor(
    private readonly net: Network,
    readonly host: Host,
    private readonly address: string,
    readonly programs: string,
  ) {
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    this.signingKey = net.secretFile('accounts.key', privateKey.export({ type: 'sec1', format: 'pem' }));
    this.socketPath = join(net.folder, 'api.sock');
    this.adminConfig = this.kubeconfig('admin', this.adminToken);
    host.onRemove(() => this.agent.destroy());
  }

  /** Also after the last one has been stopped. */
  async startApiServer(): Promise<void> {
    const { certFile, keyFile } = certificate(this.net);
    this.apiServer = this.spawn('kube-apiserver', {
      'etcd-servers': 'http://127.0.0.1:2379',
      'advertise-address': this.address,
      'secure-port': PORT,
      'tls-cert-file': certFile,
      'tls-private-key-file': keyFile,
      'token-auth-file': this.net.secretFile('tokens.csv', `${this.adminToken},admin,admin,system:masters\n`),
      'authorization-mode': 'RBAC',
      'service-account-issuer': 'https://example.com',
      'service-account-key-file': this.signingKey,
      'service-account-signing-key-file': this.signingKey,
      'service-cluster-ip-range': CLUSTER_IPS,
      'allow-privileged': true,
      // The controller that would give each namespace its default account does not run.
      'disable-admission-plugins': 'ServiceAccount',
    });
    const isReady = (): Promise<unknown> | boolean => {
      if (!this.apiServer.running)
        throw new Error(`The API server has ended: ${this.apiServer.stderr.slice(-2000)}`);
      // It makes this Service last, once it can give out cluster addresses.
      return (
        existsSync(this.socketPath) &&
        this.get('/api/v1/namespaces/default/services/kubernetes').catch(() => false)
      );
    };
    await until('the API server', isReady, START_MS);
  }

  get(path: string): Promise<ApiObject> {
    return this.call('GET', path);
  }

  create(path: string, object: object): Promise<ApiObject> {
    return this.call('POST', path, object);
  }

  /** A JSON merge patch, in which null removes a field. */
  patch(path: string, changes: object): Promise<ApiObject> {
    return this.call('PATCH', path, changes);
  }

  delete(path: string): Promise<ApiObject> {
    return this.call('DELETE', path);
  }

  kubectl(...args: string[]): Promise<Outcome> {
    const flags = { kubeconfig: this.adminConfig, 'cache-dir': join(this.net.folder, 'kubectl') };
    return this.spawn('kubectl', flags, ...args).succeeded();
  }

  /** Runs a script with an administrator's kubectl, in the test's folder. */
  shell(script: string): Promise<Outcome> {
    const { folder } = this.net;
    const env = { PATH: `${this.programs}:${process.env.PATH}`, KUBECONFIG: this.adminConfig, HOME: folder };
    return this.host
      .spawn('sh', ['-ec', `cd\n${script}`], { env: { ...env, no_proxy: '*', NO_PROXY: '*' } })
      .succeeded();
  }

  /** The path of a kubeconfig with the rights of a service account, and no others. */
  async kubeconfigOf(namespace: string, account: string): Promise<string> {
    const { status } = await this.create(
      `/api/v1/namespaces/${namespace}/serviceaccounts/${account}/token`,
      {},
    );
    return this.kubeconfig(account, status.token, namespace);
  }

  private kubeconfig(name: string, token: string, namespace?: string): string {
    const cluster = {
      server: `https://${this.address}:${PORT}`,
      'certificate-authority': certificate(this.net).certFile,
      'tls-server-name': 'example.com',
    };
    return this.net.secretFile(`${name}.kubeconfig`, {
      ...{ apiVersion: 'v1', kind: 'Config', 'current-context': name },
      clusters: [{ name, cluster }],
      users: [{ name, user: { token } }],
      contexts: [{ name, context: { cluster: name, user: name, namespace } }],
    });
  }

  private spawn(program: string, flags: Record<string, unknown>, ...words: string[]): Process {
    const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
    return this.host.spawn(join(this.programs, program), [...args, ...words], {
      env: { no_proxy: '*', NO_PROXY: '*' },
    });
  }

  /** By `kubectl proxy`, whose Unix socket can be reached from outside the host. */
  private call(method: string, path: string, body?: object): Promise<ApiObject> {
    const headers = {
      'Content-Type': method === 'PATCH' ? 'application/merge-patch+json' : 'application/json',
    };
    return new Promise((resolve, reject) => {
      request({ socketPath: this.socketPath, agent: this.agent, method, path, headers }, async (response) => {
        const answer: ApiObject = await json(response).catch(() => ({}));
        const { statusCode = 0 } = response;
        if (statusCode < 300) resolve(answer);
        else
          reject(
            Object.assign(new Error(`${method} ${path}: ${statusCode} ${answer.message}`), { statusCode }),
          );
      })
        .on('error', reject)
        .end(body && JSON.stringify(body));
    });
  }
}
