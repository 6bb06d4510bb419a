import { check, libcFunction } from './libc.js';

// Numbers from linux/capability.h. CAP_PERFMON and CAP_BPF were split from CAP_SYS_ADMIN in Linux 5.8.
const NUMBERS = {
  CAP_NET_BIND_SERVICE: 10,
  CAP_NET_ADMIN: 12,
  CAP_NET_RAW: 13,
  CAP_IPC_LOCK: 14,
  CAP_SYS_PTRACE: 19,
  CAP_SYS_ADMIN: 21,
  CAP_SYS_RESOURCE: 24,
  CAP_PERFMON: 38,
  CAP_BPF: 39,
};

const LINUX_CAPABILITY_VERSION_3 = 0x20080522;

export type Capability = keyof typeof NUMBERS;

const capget = libcFunction<(header: Uint32Array, sets: Uint32Array) => number>('int capget(void *, void *)');

/** Which of the capabilities that bear on BPF and networking this process has, in its own user namespace. */
export function effectiveCapabilities(): Set<Capability> {
  // Effective, permitted and inheritable, for the low 32 capabilities and then the high.
  const sets = new Uint32Array(6);
  check(capget(Uint32Array.of(LINUX_CAPABILITY_VERSION_3, 0), sets), 'read the capabilities of this process');
  const isEffective = (number: number): boolean => (sets[3 * (number >> 5)] & (1 << (number & 31))) !== 0;
  return new Set((Object.keys(NUMBERS) as Capability[]).filter((name) => isEffective(NUMBERS[name])));
}
