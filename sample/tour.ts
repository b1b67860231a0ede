/** What the sample prints when it starts: commands to paste, in this order. */
export function tour(url: string): string {
  const curl = (user: string | null, method: string, path: string, body?: object): string =>
    [
      "curl -s -w '\\n'",
      method !== 'GET' && `-X ${method}`,
      url + path,
      user && `-H 'Authorization: Bearer ${user}'`,
      body && `-H 'Content-Type: application/json' -d '${JSON.stringify(body)}'`,
    ]
      .filter(Boolean)
      .join(' ');

  return `The newsroom's page is at ${url}, and Swagger UI at ${url}/docs

# One handler, three answers
${curl(null, 'GET', '/articles')}
${curl('alice', 'GET', '/articles')}
${curl('admin', 'GET', '/articles')}

# Alice edits her draft
${curl('alice', 'PATCH', '/articles/2', { title: 'Council budget revealed' })}

# She cannot edit an article by bob, give her own away or publish it: 403 each time
${curl('alice', 'PATCH', '/articles/3', { title: 'Rovers lose' })}
${curl('alice', 'PATCH', '/articles/2', { authorId: 2 })}
${curl('alice', 'PATCH', '/articles/2', { status: 'published' })}

# The admin publishes, but an article of another newsroom is a 404
${curl('admin', 'POST', '/articles/4/publish')}
${curl('admin', 'POST', '/articles/6/publish')}

# Alice lets bob edit her draft. She cannot hand out the right to publish, which she lacks: 403
${curl('alice', 'POST', '/articles/2/shares', { userId: 2, action: 'update' })}
${curl('alice', 'POST', '/articles/2/shares', { userId: 2, action: 'publish' })}

# A read-only token sees what the admin sees, but changes nothing: 403
${curl('admin.readonly', 'GET', '/articles/2')}
${curl('admin.readonly', 'POST', '/articles/2/publish')}

# What bob may do now
${curl('bob', 'GET', '/me/access')}
`;
}
