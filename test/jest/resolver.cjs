// Sources import each other as `.js`. Jest keeps what a resolver answers, but not what
// `moduleNameMapper` does, which would also take every relative import in node_modules.
const { existsSync } = process.getBuiltinModule('node:fs');
const { resolve } = process.getBuiltinModule('node:path');

module.exports = (request, options) => {
  const isOurs = /^\.\.?\/.*\.js$/.test(request) && !options.basedir.includes('node_modules');
  const source = isOurs && resolve(options.basedir, request.replace(/js$/, 'ts'));
  return source && existsSync(source) ? source : options.defaultResolver(request, options);
};
