// Finds balancers from their interfaces: program id, then maps. The kernel is the only record.

import { OperatorError, UsageError } from '../errors.js';
import { BpfProgram } from '../kernel/bpf-program.js';
import { hasCode } from '../kernel/libc.js';
import { listLinks, type Link } from '../kernel/links.js';
import { attachedProgramId, Balancer, openMaps, type BalancerLink } from './balancer.js';
import { decodeManifest } from './manifest.js';

export const PROGRAM_NAME = 'quiclb_xdp';

/** The program on an interface, whoever's it is. The caller closes it. */
export function openAttachedProgram(ifindex: number): BpfProgram | undefined {
  for (;;) {
    const id = attachedProgramId(ifindex);
    try {
      return id === undefined ? undefined : BpfProgram.open(id);
    } catch (error) {
      // A reload has just replaced it.
      if (!hasCode(error, 'ENOENT')) throw error;
    }
  }
}

function balancerOnLink({ index: ifindex, name }: Link): Balancer | undefined {
  const program = openAttachedProgram(ifindex);
  if (program?.name !== PROGRAM_NAME) return void program?.close();

  const maps = openMaps(program);
  try {
    const manifest = decodeManifest(maps.get('manifest')?.readAll() ?? Buffer.alloc(0));
    // The agent's taps run the program too, and are no links.
    const link = manifest.links.find((each) => each.ifindex === ifindex);
    if (link) return new Balancer(manifest, [{ ...link, name, program }], openMaps(program));
    return void program.close();
  } catch (error) {
    program.close();
    throw error;
  } finally {
    maps.forEach((map) => map.close());
  }
}

/** A command that was killed midway leaves links of two generations. The newer speaks for both. */
function merge(parts: readonly Balancer[]): Balancer {
  if (parts.length === 1) return parts[0];
  const newest = parts.reduce((a, b) => (b.manifest.generation > a.manifest.generation ? b : a));
  const links = parts.map(({ links: [link] }): BalancerLink => ({
    ...link,
    program: BpfProgram.open(link.program.id),
  }));
  const merged = new Balancer(newest.manifest, links, openMaps(newest.links[0].program));
  parts.forEach((part) => part.close());
  return merged;
}

/** Every balancer in this network namespace. The caller closes them. */
export function findBalancers(): Balancer[] {
  const partsById = new Map<string, Balancer[]>();
  for (const link of listLinks()) {
    const part = balancerOnLink(link);
    if (part) partsById.set(part.manifest.id, [...(partsById.get(part.manifest.id) ?? []), part]);
  }
  return [...partsById.values()].map(merge);
}

/** The first that matches. The caller closes it. */
export function findBalancer(matches: (balancer: Balancer) => boolean): Balancer | undefined {
  const all = findBalancers();
  const found = all.find(matches);
  all.filter((balancer) => balancer !== found).forEach((balancer) => balancer.close());
  return found;
}

export function linkNamed(name: string, links: readonly Link[] = listLinks()): Link {
  const link = links.find((each) => each.name === name);
  if (link) return link;
  const some = links.slice(0, 12).map((each) => each.name);
  throw new UsageError(
    `there is no interface ${JSON.stringify(name)}`,
    `This host has: ${some.join(', ')}${links.length > some.length ? ' and more' : ''}.`,
  );
}

/** The caller closes it. */
export function balancerOn(name: string): Balancer {
  const { index } = linkNamed(name);
  const balancer = findBalancer(({ links }) => links.some(({ ifindex }) => ifindex === index));
  if (balancer) return balancer;
  throw new OperatorError(`no balancer is attached to ${name}`, `Attach one with: quiclb-xdp attach ${name}`);
}
