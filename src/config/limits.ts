/** Every bound on a configuration. scripts/reference/fields.ts lists them for the manual. */
export const LIMITS = {
  services: 4096,
  listenAddresses: 8192,
  /** Entries of the kernel's table: see PortGroups. */
  listenPieces: 65_536,
  servers: 20480,
  /** Addresses of `nat_source` that are used, in each family. */
  natSources: 4096,
  weight: 65535,
  nameLength: 255,
  /** In one service. */
  routes: 1024,
  /** This and the next: in one route. */
  routeNames: 4096,
  routeProtocols: 8,
  /** In one `allow` or `deny`. */
  prefixes: 200_000,
  /** Services whose rules are alike count once. */
  prefixesInAll: 1_000_000,
  tokenKeys: 16,
  otherVersions: 8,
  /** Octets in a conf.json, or in an nginx.conf with all that it includes. */
  fileOctets: 16 * 1024 * 1024,
  keyFileOctets: 64 * 1024,
  /** JSON values, or words of nginx.conf. */
  values: 500_000,
  nesting: 32,
  includeDepth: 16,
  includedFiles: 8192,
  /** Host names in an nginx.conf, or entries of a conf.json that are looked up in DNS. */
  hostNames: 1024,
  /** In the answer for one of those entries. */
  serversOfName: 1000,
  problemsShown: 100,
} as const;

export const LONGEST_SLOW_START_MS = 3_600_000;
