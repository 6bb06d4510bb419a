// What is amiss on the host, short of a refusal by the kernel. Each finding has its cause and its remedy.

import type { Config } from '../../config/model.js';
import { OperatorError } from '../../errors.js';
import type { InterfaceAddress } from '../../kernel/netlink/addresses.js';
import type { Link } from '../../kernel/netlink/links.js';
import { devicesAbove, type Egress } from './stacked-devices.js';
import type { Routes } from './paths.js';

export interface Attached extends Link {
  readonly native: boolean;
  readonly implicit: boolean;
}

export interface HostView {
  readonly config: Config;
  readonly devices: readonly Link[];
  readonly attached: readonly Attached[];
  readonly egresses: ReadonlyMap<number, Egress>;
  readonly addresses: readonly InterfaceAddress[];
  readonly routes: Routes;
  /** See `ConfigSource`. */
  readonly isCluster?: boolean;
  /** `offload` is the kernel's name for it, such as 'rx-lro'. */
  isOn(device: Link, offload: string): boolean;
}

export class Finding extends OperatorError {
  /** @param fatal says that a service cannot work as the host is set up, whatever the network does. */
  constructor(
    cause: string,
    remedy: string,
    readonly fatal = false,
  ) {
    super(cause, remedy);
  }
}

/** A cause and its remedy as the one line of a warning. */
export function asWarning({ message, remedy }: OperatorError): string {
  return remedy ? `${message}. ${remedy}` : message;
}

export const namesOf = (links: readonly Link[]): string => links.map(({ name }) => name).join(' ');

/** The command that attaches to `more` as well. The kernel allows no program beneath a bridge or bond that has one. */
export function attachCommand(
  { attached, devices }: Pick<HostView, 'attached' | 'devices'>,
  more: readonly Link[],
): string {
  const isCovered = (link: Link): boolean =>
    devicesAbove(link, devices).some((upper) => more.includes(upper));
  const links = [...attached.filter((link) => !link.implicit && !isCovered(link)), ...more];
  return `quiclb-xdp attach ${[...new Set(links.map(({ name }) => name))].join(' ')}`;
}
