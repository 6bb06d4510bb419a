// A claim is a Lease that is named after an address, and names the Service that has it. It never expires.
// The API server makes only one object of a name, so no two controllers can give an address out twice, even if both
// believe that they lead.

import { CoordinationV1Api, type V1Lease } from '@kubernetes/client-node';
import { addressBytes, familyOf } from '../../config/values/address.js';
import { type Client, CONFLICT, NOT_FOUND, unless } from '../api/client.js';
import { Watched } from '../api/watched.js';
import { NAME } from '../names.js';

/** As a label it marks a claim, and as an annotation it holds the address. */
const ADDRESS = `${NAME}/address`;

export interface Claim {
  readonly address: string;
  readonly holder: string;
  readonly uid?: string;
}

function claimOf({ metadata, spec }: V1Lease): Claim {
  return {
    address: metadata?.annotations?.[ADDRESS] ?? '',
    holder: spec?.holderIdentity ?? '',
    uid: metadata?.uid,
  };
}

/** A name can have no colon. */
function leaseName(address: string): string {
  return `${NAME}-${familyOf(address) === 4 ? address : addressBytes(address).toString('hex')}`;
}

export class Claims {
  readonly watch: Watched<V1Lease>;
  private readonly api: CoordinationV1Api;
  private readonly namespace: string;

  constructor(client: Client, onChange: () => void) {
    const [api, namespace] = [
      (this.api = client.api(CoordinationV1Api)),
      (this.namespace = client.namespace),
    ];
    this.watch = new Watched(
      client,
      {
        what: "the addresses' claims",
        path: `/apis/coordination.k8s.io/v1/namespaces/${namespace}/leases`,
        labelSelector: ADDRESS,
        list: (only) => api.listNamespacedLease({ namespace, ...only }),
      },
      onChange,
    );
  }

  /** These may lag behind the cluster. */
  get all(): Claim[] {
    return this.watch.objects.map(claimOf);
  }

  get holders(): Map<string, string> {
    return new Map(this.all.map(({ address, holder }) => [address, holder]));
  }

  /** Returns who has the address afterwards. */
  async take(address: string, holder: string): Promise<string> {
    const [{ api, namespace }, name] = [this, leaseName(address)];
    const body = {
      metadata: { name, labels: { [ADDRESS]: '' }, annotations: { [ADDRESS]: address } },
      spec: { holderIdentity: holder },
    };
    for (;;) {
      const lease =
        (await unless([CONFLICT], api.createNamespacedLease({ namespace, body }))) ??
        (await unless([NOT_FOUND], api.readNamespacedLease({ namespace, name })));
      if (lease) return claimOf(lease).holder;
    }
  }

  /** A later claim of the same address has another uid, and stays. */
  async release({ address, uid }: Claim): Promise<void> {
    const request = { namespace: this.namespace, name: leaseName(address), body: { preconditions: { uid } } };
    await unless([NOT_FOUND, CONFLICT], this.api.deleteNamespacedLease(request));
  }
}
