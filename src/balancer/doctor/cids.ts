// Whether a server's clients can migrate: by CIDs that name it, or by the search. And what wrong CIDs look like.

import type { SlottedService } from '../../compile/slots.js';
import { searchBudget, type Server, type Service } from '../../config/model.js';
import { NGINX_CID_LENGTH } from '../../config/service/stamp-fit.js';
import { counted, quote } from '../../config/values/text.js';
import { explainCid } from '../../library/explain.js';
import { configIdOf } from '../../quic/cid/index.js';
import type { Balancer } from '../balancer.js';
import { fail, ok, skip, type Outcome } from './checks.js';
import type { Prober } from './prober.js';
import { converse } from './quic-tries.js';
import type { Target } from './target.js';

/** Enough to meet several of a server's workers. */
const FIRST_SAMPLES = 4;
/** Random CIDs all name one config by chance once in 4^11 times, at worst. */
const SAMPLES = 12;

export async function checkCids(
  balancer: Balancer,
  prober: Prober,
  target: Target,
  first: Buffer,
): Promise<Outcome> {
  const {
    server,
    slotted: { service },
  } = target;
  const search = searchFor(balancer, target.slotted);
  if (server.sids.length === 0) return judgeRandomCids(service, search);
  const cids = [first];
  const sample = async (count: number): Promise<void> => {
    const heard = await Promise.all(
      Array.from({ length: count - cids.length }, () => converse(prober, target)),
    );
    cids.push(...heard.flatMap(({ answer }) => (answer.kind === 'accepted' ? answer.serverCid : [])));
  };
  await sample(FIRST_SAMPLES);
  if (judgeCids(service, server, cids, search).result === 'fail') await sample(SAMPLES);
  return judgeCids(service, server, cids, search);
}

/** `needless`: the service has one server, which gets every packet anyway. */
type Search = 'works' | 'needless' | 'no agent' | 'off';

function searchFor(balancer: Balancer, { service, servers }: SlottedService): Search {
  if (servers.length === 1) return 'needless';
  if (searchBudget(service) === 0) return 'off';
  return balancer.agentRuns && balancer.map('agent_queues').keys().length > 0 ? 'works' : 'no agent';
}

function judgeRandomCids({ learnCids }: Service, search: Search): Outcome {
  if (search === 'works') return ok('a client that changes its network finds it again, by the search');
  if (search === 'needless')
    return skip('it has no "sid", and as the only server it needs none for clients that migrate');
  const survives = learnCids
    ? 'survive a NAT rebinding, but not a migration'
    : 'do not survive a change of address';
  const until = search === 'no agent' ? ' until an agent runs the search' : '';
  return skip(`it has no "sid", so its connections ${survives}${until}`);
}

function judgeCids(service: Service, server: Server, cids: readonly Buffer[], search: Search): Outcome {
  const strays = cids.filter((cid) => explainCid(service, cid).server?.name !== server.name);
  if (strays.length === 0) return ok('its connection IDs name it, so its clients can migrate');

  const share = strays.length < cids.length ? `${strays.length} of ${cids.length} of its` : 'its';
  const subject = `${share} connection IDs, such as ${strays[0].toString('hex')},`;
  const harm = `so clients that migrate ${search === 'works' ? 'depend on the search' : 'are lost'}`;
  const own = `--server ${quote(server.name)}`;
  const explained = strays.map((cid) => explainCid(service, cid));
  const [{ server: other, sid, why }] = explained;
  const isOneId = strays.length > 1 && sid !== undefined && explained.every((each) => each.sid === sid);

  // nginx begins a CID with its socket's cookie, a small number, when it has `quic_bpf on`.
  if (strays.every((cid) => cid.length === NGINX_CID_LENGTH && cid.readUInt32BE() === 0))
    return fail(
      'not_stamped',
      `${subject} are those of nginx without stamp, ${harm}`,
      `On the server, run: quiclb-xdp stamp ${own}`,
    );
  if (isOneId && other) {
    return fail(
      'other_servers_id',
      `${subject} name ${other.name}, which therefore gets its connections`,
      `Give it its own "sid". With stamp, run there: quiclb-xdp stamp ${own}`,
    );
  }
  if (isOneId)
    return fail(
      'unknown_id',
      `${subject} carry the server ID ${sid}, which no server has, ${harm}`,
      'Give the server and this balancer the same "sid" for it.',
    );

  const ids = new Set(strays.map((cid) => (cid.length > 0 ? configIdOf(service.cidFormat, cid) : NaN)));
  if (ids.size > 1 || strays[0].length === 0) {
    const nginx =
      strays[0].length === NGINX_CID_LENGTH
        ? `For nginx, set "quic_bpf on" and run there: quiclb-xdp stamp ${own}\nOtherwise have`
        : 'Have';
    return fail(
      'random_cids',
      `${subject} are ${counted(strays[0].length, 'random octet')}, ${harm}`,
      `${nginx} it issue routable ones, or remove its "sid".`,
    );
  }
  const copy = `Copy this balancer's "cid_configs" to the server. With stamp, then run there: quiclb-xdp stamp ${own}`;
  if (service.cidConfigs.some(({ id }) => ids.has(id)) && sid !== undefined)
    return fail('other_key', `${subject} are made with another key or other lengths, ${harm}`, copy);
  return fail('other_config', `${subject} fit no CID config, ${harm}: ${why}`, copy);
}
