// The addresses of a lab. Each comes in both families, from the ranges that are kept for documentation.

export type Family = 4 | 6;
export type Pair = Readonly<Record<Family, string>>;

export const FAMILIES: readonly Family[] = [4, 6];

/** The service addresses of a lab that names no others. */
export const VIP: Pair = { 4: '203.0.113.10', 6: '2001:db8:f::10' };

export const FORGED_SOURCES = '203.0.113.0/24';

/** For a lab that needs all of 203.0.113.0/24 for something else, such as the sources of a flood. */
export const SECOND_VIP: Pair = { ...VIP, 4: '198.51.100.200' };

/** On the LAN, the router is 1, the balancers start at 2, and the servers start at 21. */
export const onLan = (last: number): Pair => ({ 4: `192.0.2.${last}`, 6: `2001:db8::${last}` });
export const balancerAddress = (index: number): Pair => onLan(2 + index);
export const serverAddress = (index: number): Pair => onLan(21 + index);

export const SUBNET_SIZE = 32;
export const SUBNETS = 256 / SUBNET_SIZE;

/** Every other link takes the next subnet, counted from 0. Its upstream end is 1, and its host is 2. */
export const onSubnet = (subnet: number, last: number): Pair => ({
  4: `198.51.100.${SUBNET_SIZE * subnet + last}`,
  6: `2001:db8:c${subnet === 0 ? '' : `:${subnet}`}::${last}`,
});

export const CLIENT: Pair = onSubnet(0, 2);

/** Of an address or a prefix. */
export const familyOf = (address: string): Family => (address.includes(':') ? 6 : 4);

export const endpoint = (address: string, port: number): string =>
  familyOf(address) === 6 ? `[${address}]:${port}` : `${address}:${port}`;
