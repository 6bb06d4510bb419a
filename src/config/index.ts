export { loadConfig, parseConfig, type LoadedConfig, type ParsedConfig } from './load.js';
export type * from './model.js';
export { ConfigError, type Problem } from './read/problems.js';
export { toConfJson } from './write/to-conf-json.js';
