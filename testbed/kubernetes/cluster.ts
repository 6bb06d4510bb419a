// A cluster on a lab's LAN, with packaging/kubernetes applied. No kubelet runs: nodes and pods are network namespaces,
// and this file does for them what a kubelet and a CNI would.
//
//   client ── router ── lan ── { lb-1, ..., control plane, node-1 ── pods, node-2 ── pods }
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { FAMILIES, onLan, type Pair } from '../addresses.js';
import { Lab, type Member } from '../lab.js';
import { cli, type Host, type Process, projectRoot, until } from '../netns.js';
import { type ApiObject, ControlPlane } from './control-plane.js';

/** On the LAN, so that the router must ask for each address. */
export const POOL = ['192.0.2.64/26', '2001:db8::100/120'];
const NODES = 2;
const OWN_NAMESPACE = 'quiclb-xdp';

export interface Node extends Member {
  /** Stands for its /run/netns, which on this machine has every host of every test. */
  readonly namespaces: string;
  /** Its pod of this number, or with 1, its bridge. */
  podAddress(last: number): Pair;
}

export interface Pod extends Host {
  readonly address: Pair;
  readonly onNode: Node;
  /** Of its object in the API. */
  readonly path: string;
}

export interface ClusterOptions {
  /** Default 1. */
  readonly balancers?: number;
  /** Those of kube-controller-manager. Default: the one for EndpointSlices. */
  readonly controllers?: readonly string[];
}

export const servicePath = (name = '', namespace = 'default'): string =>
  `/api/v1/namespaces/${namespace}/services/${name}`;

export class Cluster extends Lab {
  readonly nodes: Node[] = [];
  api!: ControlPlane;
  private pods = 0;

  /** Call `boot` next. */
  constructor(private readonly settings: ClusterOptions = {}) {
    super({ balancers: settings.balancers, servers: 0, services: [] });
    for (let number = 1; number <= NODES; number++) this.nodes.push(this.addNode(number));
  }

  async boot(): Promise<void> {
    const { controllers = ['endpointslice-controller'] } = this.settings;
    const host = this.addClient('control', { onLan: 9 });
    this.api = await ControlPlane.start(this.net, host, host.address[4], controllers);
    await this.api.kubectl('apply', '-k', join(projectRoot, 'packaging/kubernetes'));
    for (const { name } of this.nodes) await this.api.create('/api/v1/nodes', { metadata: { name } });
  }

  /** With the shipped RBAC, like `startJoiner`. */
  async startController(balancer = this.balancer, options = ['--pool', ...POOL]): Promise<Process> {
    const kubeconfig = await this.kubeconfigOf('controller');
    const controller = cli(balancer, 'controller', 'eth0', ...options, '--kubeconfig', kubeconfig);
    await controller.line(/^attached/, { timeoutMs: 120_000 });
    return controller;
  }

  async startJoiner(node: Node): Promise<Process> {
    const kubeconfig = await this.kubeconfigOf('join');
    const joiner = cli(node, 'join', '--pods', '--kubeconfig', kubeconfig, '--namespaces', node.namespaces);
    await joiner.line(/^joining/, { timeoutMs: 120_000 });
    return joiner;
  }

  /** Of our class, for the pods that are labelled with its name. `config` is its annotation. */
  createService(name: string, spec: object, config?: object, namespace = 'default'): Promise<ApiObject> {
    return this.api.create(servicePath('', namespace), {
      metadata: { name, annotations: config && { 'quiclb-xdp/config': JSON.stringify(config) } },
      spec: {
        ...{ type: 'LoadBalancer', loadBalancerClass: 'quiclb-xdp', allocateLoadBalancerNodePorts: false },
        selector: { app: name },
        ...spec,
      },
    });
  }

  /** Waits for its condition to have this reason, and gives that with the addresses. */
  async settled(
    name: string,
    reason = 'Serving',
    namespace = 'default',
  ): Promise<{ addresses: string[]; message: string }> {
    let status: ApiObject;
    const { message } = await until(
      () => `${name} to be ${reason}: ${JSON.stringify(status)}`,
      async () => {
        ({ status } = await this.api.get(servicePath(name, namespace)));
        return status.conditions?.find((each: ApiObject) => each.reason === reason);
      },
      120_000,
    );
    return { addresses: (status.loadBalancer.ingress ?? []).map(({ ip }: ApiObject) => ip), message };
  }

  /** Makes the object too. The pod is not ready until `setReady`. */
  async createPod(name: string, app: string, node: Node): Promise<Pod> {
    const spec = { nodeName: node.name, containers: [{ name: 'main', image: 'none' }] };
    await this.api.create('/api/v1/namespaces/default/pods', { metadata: { name, labels: { app } }, spec });
    return this.startSandbox(name, node);
  }

  /** Gives a pod of the namespace `default` its network. */
  async startSandbox(name: string, node: Node): Promise<Pod> {
    const [number, host] = [++this.pods, this.net.host(name)];
    const [address, port] = [node.podAddress(1 + number), `veth${number}`];
    this.net.link({ host, addresses: [`${address[4]}/26`, `${address[6]}/64`] }, { host: node, name: port });
    node.ip(`link set ${port} master cni0`);
    host.gateway(...Object.values(node.podAddress(1)));
    symlinkSync(`/run/netns/${host.namespace}`, join(node.namespaces, name));
    const pod = Object.assign(host, {
      address,
      onNode: node,
      path: `/api/v1/namespaces/default/pods/${name}`,
    });
    await this.setReady(pod, false);
    return pod;
  }

  async setReady({ path, address }: Pod, isReady = true): Promise<void> {
    const conditions = [
      { type: 'Ready', status: isReady ? 'True' : 'False', lastTransitionTime: new Date() },
    ];
    const podIPs = FAMILIES.map((family) => ({ ip: address[family] }));
    await this.api.patch(`${path}/status`, {
      status: { phase: 'Running', conditions, podIP: address[4], podIPs },
    });
  }

  /** What follows once a terminating pod's program has ended. */
  async removePod(pod: Pod): Promise<void> {
    pod.ip('link delete eth0');
    rmSync(join(pod.onNode.namespaces, pod.name));
    await this.api.delete(`${pod.path}?gracePeriodSeconds=0`);
  }

  private readonly kubeconfigs = new Map<string, Promise<string>>();

  /** Each is made once, so that a program can start while the API server is away. */
  private kubeconfigOf(account: string): Promise<string> {
    if (!this.kubeconfigs.has(account))
      this.kubeconfigs.set(account, this.api.kubeconfigOf(OWN_NAMESPACE, account));
    return this.kubeconfigs.get(account) as Promise<string>;
  }

  /** Its pods are on a bridge, and the others have routes to them, as with Flannel's host-gw. */
  private addNode(number: number): Node {
    const host = this.addRouter(`node-${number}`, { onLan: 20 + number });
    const podAddress = (last: number): Pair => ({
      4: `198.51.100.${64 * number + last}`,
      6: `2001:db8:a:${number}::${last}`,
    });
    const [subnet, bridge, via] = [podAddress(0), podAddress(1), onLan(20 + number)];
    host.ip(
      // Otherwise the bridge takes the lowest MAC of its ports, which come and go.
      `link add cni0 address 02:00:00:01:00:0${number} type bridge mcast_snooping 0`,
      `address add ${bridge[4]}/26 dev cni0`,
      `address add ${bridge[6]}/64 dev cni0 nodad`,
      'link set cni0 up',
    );
    for (const other of [this.router, ...this.balancers])
      other.ip(`route add ${subnet[4]}/26 via ${via[4]}`, `route add ${subnet[6]}/64 via ${via[6]}`);
    const namespaces = join(this.net.folder, `netns-${number}`);
    mkdirSync(namespaces);
    return Object.assign(host, { namespaces, podAddress });
  }
}
