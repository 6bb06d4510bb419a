/** Every bound on a configuration. docs/configuration.md states them. */
export const LIMITS = {
  services: 4096,
  listenAddresses: 8192,
  servers: 20480,
  weight: 65535,
  nameLength: 255,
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
  hostNames: 1024,
  problemsShown: 100,
} as const;
