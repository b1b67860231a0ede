resource: article
actors:
  visitor: null
  alice: { id: 1, roles: [author] }
  bob:
    { id: 2, roles: [author], permissions: ['article:2:read:', 'article:2:update:draft:content'] }
  admin: { id: 3, roles: [admin] }
tests:
  - name: an author edits her own draft
    assert_can:
      actor: alice
      action: update
      tenant: herald
      record: &draft { id: 2, tenantId: herald, authorId: 1, status: draft }

  - name: but not once it is published
    assert_cannot:
      actor: alice
      action: update
      tenant: herald
      record: &published { id: 2, tenantId: herald, authorId: 1, status: published }

  - name: only an admin publishes
    assert_can: { actor: admin, action: publish, tenant: herald, record: *draft }
    assert_cannot: { actor: alice, action: publish, tenant: herald, record: *draft }

  - name: an admin has no say in another newsroom
    assert_cannot: { actor: admin, action: read, tenant: gazette, record: *draft }

  - name: an editing share ends when the article is published
    assert_can: { actor: bob, action: update, tenant: herald, record: *draft }
    assert_cannot: { actor: bob, action: update, tenant: herald, record: *published }

  - name: a visitor learns neither the source nor the notes
    assert_fields:
      actor: visitor
      action: read
      tenant: herald
      record: *published
      visible: [title, body]
      masked: [source]
      hidden: [notes]
