// What several servers of the table share: keys, and their part of conf.json.
import { randomBytes } from 'node:crypto';
import type { Backend, Rig } from '../rig.js';

export const hex = (length: number): string => randomBytes(length).toString('hex');
export const TICKET_KEY = randomBytes(48);
export const CID_KEY = hex(16);

export const sidOf = ({ name }: Backend): string => `000${name.at(-1)}`;

export const withoutSids = ({ backends }: Rig): object[] => backends.map(({ address }) => ({ address }));
export const withSids = ({ backends }: Rig): object[] =>
  backends.map((backend) => ({ name: backend.name, address: backend.address, sid: sidOf(backend) }));
