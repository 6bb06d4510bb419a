// Finds balancers from their interfaces: program id, then maps. The kernel is the only record.

import { OperatorError } from '../errors.js';
import { BpfProgram } from '../kernel/bpf/program.js';
import { listLinks, type Link } from '../kernel/netlink/links.js';
import { BALANCER_PROGRAM, linkNamed, openAttachedProgram } from '../loader/interfaces.js';
import { openMaps } from '../loader/objects.js';
import { Balancer, type BalancerLink } from './balancer.js';
import { readLiveManifest } from './bank.js';
import { decodeManifest } from './manifest.js';

function balancerOnLink({ index: ifindex, name }: Link): Balancer | undefined {
  const program = openAttachedProgram(ifindex);
  if (program?.name !== BALANCER_PROGRAM) return void program?.close();

  const maps = openMaps(program);
  try {
    const manifest = decodeManifest(readLiveManifest(maps));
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

/** The caller closes it. */
export function balancerOn(name: string): Balancer {
  const { index } = linkNamed(name);
  const balancer = findBalancer(({ links }) => links.some(({ ifindex }) => ifindex === index));
  if (balancer) return balancer;
  throw new OperatorError(`no balancer is attached to ${name}`, `Attach one with: quiclb-xdp attach ${name}`);
}

/** By `manifest.id`, for a process that outlasts reloads. The caller closes it. */
export function balancerWithId(id: string): Balancer {
  const balancer = findBalancer(({ manifest }) => manifest.id === id);
  if (balancer) return balancer;
  throw new OperatorError('the balancer has been detached');
}
