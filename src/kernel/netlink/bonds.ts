import { hasCode } from '../libc.js';
import { IFLA, readLinkAttributes } from './links.js';

const IFLA_INFO_SLAVE_KIND = 4;
const IFLA_INFO_SLAVE_DATA = 5;
const IFLA_BOND_SLAVE_STATE = 1;
const BOND_STATE_BACKUP = 1;

/** Whether an interface is a port that its bond holds in reserve, and sends nothing on. */
export function isStandbyPort(ifindex: number): boolean {
  try {
    const info = readLinkAttributes(ifindex).nested(IFLA.linkInfo);
    const state = info.nested(IFLA_INFO_SLAVE_DATA).bytes(IFLA_BOND_SLAVE_STATE);
    return info.text(IFLA_INFO_SLAVE_KIND) === 'bond' && state?.[0] === BOND_STATE_BACKUP;
  } catch (error) {
    if (hasCode(error, 'ENODEV')) return true;
    throw error;
  }
}
