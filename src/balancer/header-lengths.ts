// The lengths of packet headers without options, in octets.

export const ETHERNET_HEADER = 14;
/** By address family. */
export const IP_HEADER = { 4: 20, 6: 40 } as const;
export const UDP_HEADER = 8;
export const TCP_HEADER = 20;
