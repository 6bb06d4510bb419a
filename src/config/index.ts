export { loadConfig, parseConfig, type LoadedConfig, type ParsedConfig } from './load.js';
export type * from './model.js';
export { ConfigError, type Problem } from './problems.js';
export { toConfJson } from './to-conf-json.js';
